"""The gateway's answer to FC 43/14."""

from bridge.builtins.eztcp.settings import EzTcpSettings
from protocols import bits
from protocols.modbus import identity
from protocols.model import Result

_CONFORMITY = 0x83
_INPUTS, _OUTPUTS = 0xA0, 0xB0


def answer(pdu: bytes, settings: EzTcpSettings, session: int, pulsing: int) -> Result:
    s = settings
    regular = (
        s.vendor_name,
        s.product_code,
        s.revision,
        s.vendor_url,
        s.product_name,
        s.model_name,
        s.application_name,
    )
    objects = {at: text.encode() for at, text in enumerate(regular)}
    objects |= {0x80: s.comment.encode(), 0x81: s.mac.encode(), 0x82: bits.to_bytes(s.macro_mask, s.ports)[::-1]}
    for first, prefix, texts, present in (
        (_INPUTS, "DI", s.input_comments, s.inputs),
        (_OUTPUTS, "DO", s.output_comments, s.outputs),
    ):
        for port in range(s.ports if present else 0):
            objects[first + port] = (texts[port] if port < len(texts) else f"{prefix}{port}").encode()
    modes = {
        0x83: bits.to_bytes(session, 8),
        0x84: bytes([bool(s.traits.fixed_map and s.analog)]),
        0x85: bits.to_bytes(pulsing, s.ports)[::-1],
    }
    streamed = objects | modes if s.traits.fixed_map else objects
    extended = sorted(each for each in streamed if each >= 0x80) if pdu[2] == 3 else None
    return identity.answer(pdu, objects | modes, _CONFORMITY, extended, page_starts=(_INPUTS, _OUTPUTS))
