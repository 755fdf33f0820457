"""The faces of a box, and their names."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeAlias


class Face(NamedTuple):
    """Where ``x[axis]`` is least (side 0) or greatest (side 1)."""

    axis: int
    side: int

    def __str__(self) -> str:
        return f"x{self.axis}{'-+'[self.side]}"


Faces: TypeAlias = str | Sequence[str] | None


def all_faces(dim: int, periodic: Collection[int] = ()) -> list[Face]:
    """Return the faces that are not periodic."""
    return [Face(k, side) for k in range(dim) if k not in periodic for side in (0, 1)]


def checked_faces(names: Faces, dim: int, periodic: Collection[int] = ()) -> list[Face]:
    """Return the faces of these names, each once. ``None`` is all that are not periodic."""
    if names is None:
        return all_faces(dim, periodic)
    known = {str(face): face for face in all_faces(dim)}
    listed: list[Any] = list(names) if isinstance(names, list | tuple | set) else [names]
    for name in listed or [names]:
        if not isinstance(name, str) or name not in known:
            raise ValueError(f"There is no face {name!r}. The faces are {', '.join(known)}.")
        if known[name].axis in periodic:
            raise ValueError(f"The face {name!r} is periodic, so it is no part of the boundary.")
    return [known[name] for name in dict.fromkeys(listed)]
