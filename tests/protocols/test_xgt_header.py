"""The header that a client packs from a prepared start."""

import pytest

from protocols.xgt import frames


@pytest.mark.parametrize("company", [frames.LSIS, frames.GLOFA])
@pytest.mark.parametrize("length", [0, 16, 255, 256, 1420])
def test_a_request_has_its_fields_and_the_sum_of_its_first_19_bytes(company, length):
    wrapper, body = frames.RequestWrapper(company, 0xA4), b"\x55" * length
    for invoke in (0, 1, 255, 256, 0x1234, 0xFFFF):
        header = company + b"\0\0\xa4\x33" + invoke.to_bytes(2, "little") + length.to_bytes(2, "little") + b"\0"
        assert wrapper.wrap(body, invoke) == header + bytes([sum(header) % 256]) + body
