"""One request of an activated session, which may be answered at once or later."""

import math
import time
from typing import Any, TypeVar

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from bridge.opcua.server.processor import Processor
from bridge.opcua.server.sessions import Session

_Parameters = TypeVar("_Parameters")


class Request:
    def __init__(self, processor: Processor, header: ua.RequestHeader, sequence: ua.SequenceHeader, body: Buffer):
        assert isinstance(processor.session, Session)
        self.session: Session = processor.session
        self.address: str = self.session.address
        self.arrived = time.monotonic()
        # After this, the client no longer waits for the answer.
        self.expires: float = self.arrived + header.TimeoutHint / 1000 if header.TimeoutHint else math.inf
        self._processor, self._body = processor, body
        self._handle, self._id = header.RequestHandle, sequence.RequestId

    @property
    def is_connected(self) -> bool:
        """False also once the session has moved to another connection, though the old one may still look open."""
        return self.session.processor is self._processor and not self._processor._transport.is_closing()

    @property
    def largest_response(self) -> int:
        """In bytes: the smaller of the client's limit and the server's."""
        return int(self._processor._limits.max_message_size)

    def parse(self, kind: type[_Parameters]) -> _Parameters:
        body, self._body = self._body, Buffer(b"")  # A request that waits should not hold on to its bytes.
        try:
            parameters: _Parameters = struct_from_binary(kind, body)
        except Exception:  # asyncua raises whatever the damage happens to cause.
            raise ServiceError(ua.StatusCodes.BadDecodingError) from None
        return parameters

    def answer(self, response: Any) -> None:
        transport = self._processor._transport
        if transport.is_closing():
            return
        response.ResponseHeader.RequestHandle = self._handle
        data = struct_to_binary(response)
        if len(data) > self.largest_response and not isinstance(response, ua.ServiceFault):
            self.refuse(ua.StatusCodes.BadResponseTooLarge)
        else:
            transport.write(self._processor._connection.message_to_binary(data, request_id=self._id))

    def refuse(self, status: int) -> None:
        fault = ua.ServiceFault()
        fault.ResponseHeader.ServiceResult = ua.StatusCode(status)
        self.answer(fault)


def check_timestamps(wanted: ua.TimestampsToReturn) -> None:
    if wanted == ua.TimestampsToReturn.Invalid:
        raise ServiceError(ua.StatusCodes.BadTimestampsToReturnInvalid)
