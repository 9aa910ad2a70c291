"""These fail when W&B moves its search for a key, or changes its files."""

from pathlib import Path

import pytest
import wandb

from airfl_lightning.adapters.wandb import has_credentials, uploadable_length

pytestmark = pytest.mark.slow  # W&B's helper process

HEADER_BYTES, BLOCK_BYTES = 7, 32768


def test_a_key_is_found_under_the_servers_port_and_only_there(monkeypatch):
    Path("netrc").write_text(f"machine 127.0.0.1:9\n  login user\n  password {40 * 'a'}\n")
    monkeypatch.setenv("NETRC", str(Path("netrc").absolute()))
    assert [has_credentials(f"http://127.0.0.1:{port}") for port in (9, 19)] == [True, False]


def test_a_file_of_the_real_client_is_whole_and_any_cut_goes_back_to_a_records_end():
    wandb.teardown()
    with wandb.init(mode="offline", dir=".", settings=wandb.Settings(silent=True, x_disable_meta=True)) as run:
        for size in (*range(300), 3 * BLOCK_BYTES):
            run.log({"text": size * "x"})
    wandb.teardown()
    (path,) = Path().glob("wandb/offline-run-*/*.wandb")
    content = path.read_bytes()
    assert uploadable_length(content) == len(content)
    assert uploadable_length(content + bytes(100)) == len(content)  # as after a power failure
    assert [uploadable_length(content[:size]) for size in (0, 3, HEADER_BYTES, 40)] == [0, 0, 0, 0]
    long_record = content.index(1000 * b"x")
    for cut in range(BLOCK_BYTES, long_record + 3 * BLOCK_BYTES, BLOCK_BYTES):
        length = uploadable_length(content[:cut])
        assert 0 <= min(cut, long_record) - length < 1000
        assert uploadable_length(content[:length]) == length


def test_a_file_of_another_version_is_left_alone():
    content = b":W&B\xe1\xbe\x01" + bytes(50)
    assert uploadable_length(content) == len(content)
