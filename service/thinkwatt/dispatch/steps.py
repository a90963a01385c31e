"""An operation on a site, as a generator.

It yields events, is sent their outcomes once they are applied, and returns its answer. The service stores
the events in between and the simulator does not; nothing else differs.
"""

from collections.abc import Generator
from typing import TypeVar, cast

from thinkwatt.dispatch.events import Event
from thinkwatt.dispatch.record import Record
from thinkwatt.dispatch.site import Outcome, Site
from thinkwatt.errors import Refusal

T = TypeVar("T")
Steps = Generator[list[Event], list[Outcome], T]


def run(site: Site, steps: Steps[T]) -> T:
    """Carry out an operation with no store."""
    try:
        events = next(steps)
        while True:
            events = steps.send([site.apply(event) for event in events])
    except StopIteration as stop:
        return cast(T, stop.value)


def record_from(event: Event) -> Steps[Record]:
    """Apply one task's event, and raise if the site turns it down."""
    (outcome,) = yield [event]
    if isinstance(outcome, Refusal):
        raise outcome
    assert isinstance(outcome, Record)
    return outcome
