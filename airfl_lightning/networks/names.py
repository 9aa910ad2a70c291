"""The names of tensors, in messages."""


def some(names: list[str], limit: int = 6) -> str:
    return ", ".join(names[:limit] or ["no tensors"]) + (f" and {len(names) - limit} more" if names[limit:] else "")
