"""What we need of W&B that it does not offer in public: its search for a key, and the layout of its files."""

import struct
import zlib
from collections.abc import Iterator

# A .wandb file is a LevelDB log: after the header, records are split into fragments that never cross a block.
_FILE_HEADER = b":W&B\xe1\xbe\x00"
_BLOCK_BYTES = 32768
_FRAGMENT = struct.Struct("<IHB")  # checksum, size, kind
_KINDS_THAT_END_A_RECORD = (1, 4)


def has_credentials(base_url: str) -> bool:
    """Whether W&B finds a key for this server, without ever prompting for one."""
    from wandb.sdk.lib.wbauth import authenticate_session

    # W&B's own search: `wandb login` files a server's key under its port, which other readers of .netrc drop.
    return bool(authenticate_session(host=base_url, source="airfl", prompt=False, update_session=False))


def uploadable_length(content: bytes) -> int:
    """How many bytes of a ``.wandb`` file `wandb sync` gets through: its whole records, if one of them names the run.

    A file of a format that we do not know counts as whole.
    """
    from wandb.proto.wandb_internal_pb2 import Record  # type: ignore[attr-defined]

    if not _FILE_HEADER.startswith(content[: len(_FILE_HEADER)]):
        return len(content)
    length = 0
    for record, end in _whole_records(content):
        if length or Record.FromString(record).HasField("run"):
            length = end
    return length


def _whole_records(content: bytes) -> Iterator[tuple[bytes, int]]:
    """Each record with the position of its end, up to the first that is cut short or damaged."""
    position, record = len(_FILE_HEADER), b""
    while True:
        if (room := -position % _BLOCK_BYTES) < _FRAGMENT.size:  # a block's last bytes are padding
            position += room
        start = position + _FRAGMENT.size
        if start > len(content):
            return
        checksum, size, kind = _FRAGMENT.unpack_from(content, position)
        position = start + size
        if zlib.crc32(content[start - 1 : position]) != checksum:  # of the kind and the data
            return
        record += content[start:position]
        if kind in _KINDS_THAT_END_A_RECORD:
            yield record, position
            record = b""
