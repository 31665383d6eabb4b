import pytest

from bridge.links.spec import Endpoint
from bridge.mqtt.broker import read_broker
from bridge.mqtt.settings import MqttKeys
from protocols.options import OptionError


def password(folder, data):
    (folder / "pw").write_bytes(data)
    keys = MqttKeys(connect=Endpoint("127.0.0.1", 1883), prefix="p", username="u", password_file="pw")
    return read_broker(keys, folder).password


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("end", ["", "\r\n", "\n  \n"])
def test_a_mark_and_blank_lines_are_no_part_of_it(tmp_path, encoding, end):
    assert password(tmp_path, f"\ufeff비밀 word{end}".encode(encoding)) == "비밀 word".encode()


def test_unmarked_bytes_and_spaces_stay(tmp_path):
    assert password(tmp_path, b" \xba\xf1 \n") == b" \xba\xf1 "


@pytest.mark.parametrize("data", [b"", b"user\nword\n", "word".encode("utf-16-le")])
def test_anything_else_is_refused(tmp_path, data):
    with pytest.raises(OptionError, match=r"alone|UTF-8"):
        password(tmp_path, data)
