import numpy as np

def skip_void(text: bytes, start: int) -> int: ...
def scan_rows(
    text: bytes, start: int, out: np.ndarray, separator: int, mark: int
) -> tuple[int, int]: ...
def scan_cards(
    text: bytes,
    start: int,
    out: np.ndarray,
    per_line: int,
    width: int,
    needs_mark: bool,
    scale: float,
) -> tuple[int, int]: ...
