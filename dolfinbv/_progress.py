"""Progress bars: on standard error, on a terminal, from one rank."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: float, label: str, wanted: bool = True) -> Any:
    """Return a bar that stays silent unless `wanted` and standard error is a terminal."""
    return tqdm(total=total, desc=label, disable=None if wanted else True, leave=False)
