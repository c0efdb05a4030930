"""Words that agree with a number."""


def plural(number: float, one: str, several: str | None = None) -> str:
    """`one` if the number is 1, and otherwise `several`, which by default adds an s."""
    return one if number == 1 else several or f"{one}s"


def counted(number: float, one: str, several: str | None = None) -> str:
    """Such as "1 draw" or "10,000 draws". The number is rounded first."""
    whole = f"{number:,.0f}"
    return f"{whole} {plural(whole == '1', one, several)}"
