from hmatrix._formats.blocks import BlockStorage

class BlockReader:
    def __init__(self, storage: BlockStorage) -> None: ...
