"""A stand-in for what a saved fit could not restore."""

from typing import Any, NoReturn

from jaxsur.errors import SpecificationError


class Absent:
    """Has the attributes that it is given. Any other use raises an error that gives `reason`."""

    def __init__(self, reason: str, text: str = "<not restored>", /, **known: Any) -> None:
        vars(self).update(known, _reason=reason, _text=text)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Python's own probes, as from pickle and copy
            raise AttributeError(name)
        self._refuse()

    def __repr__(self) -> str:
        return str(self._text)

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise SpecificationError(self._reason)

    __call__ = __iter__ = __getitem__ = __len__ = _refuse

    def __bool__(self) -> bool:
        return True
