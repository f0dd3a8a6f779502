from enum import IntEnum

class Method(IntEnum):
    LU = 0
    SYMMETRIC_LDL = 1
    HERMITIAN_LDL = 2
    CHOLESKY = 3
