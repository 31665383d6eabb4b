"""The MELSEC adapter."""

from protocols.adapter import Adapter
from protocols.melsec.describe import describe
from protocols.melsec.devices import DIALECT
from protocols.melsec.driver import MelsecDriver
from protocols.melsec.server import MelsecFace

MELSEC = Adapter(
    dialect=DIALECT,
    face=MelsecFace,
    driver=MelsecDriver,
    describe_in=describe,
    pipelines=True,
    keep_alive=5.0,
    not_on_serial="MELSEC's 3E and 4E frames are for Ethernet; write connect or listen",
    no_usual_port="MELSEC has no standard port, so write the one that is set in GX Works, in decimal",
    if_silent="a MELSEC PLC is also silent if its port is set to ASCII and not binary, or does not take this frame",
)
