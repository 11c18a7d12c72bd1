"""How much input one call takes."""

from xdamp.errors import InputError

#: Reports in one call. Row numbers then fit in 32 bits.
MAX_REPORTS = 500_000_000


def check_count(count: int) -> None:
    if count > MAX_REPORTS:
        raise InputError(
            f"There are {count:,} reports, over the limit of {MAX_REPORTS:,} in one call. "
            "Select a region or a period, or average them first."
        )
