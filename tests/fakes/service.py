"""What every fake service does: listen, record each call and suffer planted faults."""

import ssl
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, get_args

from fakes.faults import Fault, Kind
from fakes.keys import Identity, Keys
from fakes.server import Reply, Request, Server, json_reply


class Refusal(Exception):
    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(f"{code}: {message}")
        self.status, self.code, self.message = status, code, message


@dataclass
class Call:
    action: str
    parameters: dict[str, Any]
    request: Request = field(repr=False)
    access_key_id: str | None = None
    caller: Identity | None = None
    region: str | None = None  # of the signature
    time: float = 0
    fault: Kind | None = None
    error: str | None = None

    @property
    def headers(self) -> dict[str, str]:
        return self.request.headers

    def required(self, name: str) -> Any:
        if not self.parameters.get(name):
            raise Refusal(400, "InvalidRequestException", f"{name} is required")
        return self.parameters[name]


class Service(ABC):
    throttled = (429, "TooManyRequestsException")
    failed = (500, "InternalServerException")

    def __init__(self, keys: Keys, tls: ssl.SSLContext | None = None) -> None:
        self.keys = keys
        self.clock = keys.clock
        self.lifetime: int | None = None  # replaces the lifetime of whatever is issued
        self.peak_concurrency = 0
        self.in_flight = 0
        self._calls: list[Call] = []
        self._faults: list[Fault] = []
        self._lock = threading.RLock()
        self._server = Server(self._exchange, tls)
        self.url = self._server.url

    @abstractmethod
    def parse(self, request: Request) -> Call: ...

    @abstractmethod
    def answer(self, call: Call) -> Reply:
        """Runs under the service's lock, so that one-time codes and tokens work once."""

    def refuse(self, refusal: Refusal) -> Reply:
        reply = json_reply({"message": refusal.message}, refusal.status)
        reply.headers["x-amzn-ErrorType"] = refusal.code
        return reply

    def calls(self, action: str | None = None, **parameters: str) -> list[Call]:
        """The calls so far, refused and unfinished ones included."""
        with self._lock:
            return [
                call
                for call in self._calls
                if action in (None, call.action) and parameters.items() <= call.parameters.items()
            ]

    def inject(
        self,
        kind: Kind,
        action: str | None = None,
        *,
        times: int | None = None,
        code: str = "AccessDenied",
        message: str = "the call is refused",
        location: str | None = None,
        **where: str,
    ) -> Fault:
        """Fails `times` calls that have the parameters `where`, or all until cleared.

        `code` and `message` are the error of a "refuse", and `location` the target of a "redirect".
        """
        if kind not in get_args(Kind):
            raise ValueError(f"no fault is called {kind}")
        location = location or f"{self.url}/redirected"
        fault = Fault(kind, action, times, where, code, message, location)
        self._faults.append(fault)
        return fault

    def clear_faults(self) -> None:
        for fault in self._faults:
            fault.clear()

    def close(self) -> None:
        self._server.close()
        self.clear_faults()

    def lifetime_for(self, call: Call, usual: int) -> int:
        return -60 if call.fault == "expired" else self.lifetime or usual

    def _exchange(self, request: Request) -> Reply:
        call = self.parse(request)
        call.time = self.clock.now()
        with self._lock:
            fault = next((f for f in self._faults if f.strikes(call.action, call.parameters)), None)
            call.fault = fault.kind if fault else None
            self._calls.append(call)
            self.in_flight += 1
            self.peak_concurrency = max(self.peak_concurrency, self.in_flight)
        try:
            if fault and (reply := self._suffer(fault)):
                return reply
            with self._lock:
                return self.answer(call)
        except Refusal as refusal:
            call.error = refusal.code
            return self.refuse(refusal)
        finally:
            with self._lock:
                self.in_flight -= 1

    def _suffer(self, fault: Fault) -> Reply | None:
        match fault.kind:
            case "throttle":
                raise Refusal(*self.throttled, "too many calls")
            case "5xx":
                raise Refusal(*self.failed, "the service is down")
            case "refuse":
                raise Refusal(400, fault.code, fault.message)
            case "hang":
                fault.hold()
        return fault.broken_reply()
