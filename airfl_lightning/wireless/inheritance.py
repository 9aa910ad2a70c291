"""What a subclass may inherit: a statement about a class's behaviour ends where that behaviour is overridden."""

from collections.abc import Iterable


def knows_about(instance: object, name: str, methods: Iterable[str]) -> bool:
    """Whether the attribute ``name`` comes from the instance, or from a class that had these very methods."""

    def depth(attribute: str) -> int:
        return next(index for index, owner in enumerate(type(instance).__mro__) if attribute in vars(owner))

    return name in vars(instance) or depth(name) <= min(map(depth, methods))
