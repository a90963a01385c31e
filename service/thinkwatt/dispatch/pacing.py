"""Which waiting tasks to start, at the pace of a policy's plan, on models with no servers."""

from collections.abc import Mapping
from dataclasses import replace

from thinkwatt.dispatch.allowance import Allowance
from thinkwatt.dispatch.events import Event, TaskReleased
from thinkwatt.dispatch.offers import offer_of
from thinkwatt.dispatch.policies.policy import Plan
from thinkwatt.dispatch.record import Offer, Record
from thinkwatt.dispatch.settings import Scheduling
from thinkwatt.dispatch.site import Site
from thinkwatt.errors import Refusal
from thinkwatt.routing.router import Router

MOST_RELEASES_PER_PASS = 10_000


class Pacer:
    """Holds what the latest pass left for arrivals. Losing it in a restart only brings a pass forward."""

    def __init__(self, site: Site, router: Router, scheduling: Scheduling) -> None:
        self._site, self._router, self._scheduling = site, router, scheduling
        self.allowance = Allowance()

    def renewed(self, plan: Plan, at: float, interval_s: float) -> Allowance:
        fleet = self._site.fleet
        started_j = sum(
            each.booked_j for name, each in self._site.tally.models.items() if name not in fleet.pools
        )
        if load_w := fleet.load_w():
            plan = replace(plan, soon_w=plan.soon_w - load_w, later_w=plan.later_w - load_w)
        return self.allowance.renewed(plan, at, interval_s, started_j)

    def would_admit(self, offer: Offer, plan: Plan, at: float) -> bool:
        """Whether an arrival would start, if a pass with this plan first served the queue."""
        allowance, queue = self.renewed(plan, at, self._scheduling.release_interval_s), self._site.tasks.queue
        ahead_j = queue.energy_j if allowance.for_task_j(queue.next_due_at - at) > 0.0 else 0.0
        return allowance.admits(offer.slack_s, ahead_j)

    def admit(self, offer: Offer) -> bool:
        """Whether an arrival may start. If so, it is counted against the allowance."""
        if admitted := self.allowance.admits(offer.slack_s):
            self.allowance.spend(offer.option.energy_j)
        return admitted

    def releases(self, at: float, hurry: bool, bought: Mapping[str, int]) -> list[Event]:
        """Earliest due first, while any allowance is left, and what must make way for urgent work.

        So many tasks of each model as are `bought` need no allowance.
        """
        allowance, queue, early = self.allowance, self._site.tasks.queue, self._to_start_early(at)
        early |= {model: max(count, early.get(model, 0)) for model, count in bought.items()}
        releases: list[Event] = []
        if not early and allowance.for_task_j(queue.next_due_at - at) <= 0.0:
            return releases
        skipped, room = set(self._site.fleet.pools), dict[str, int]()
        for record in queue.in_order(skipped):
            if len(releases) >= MOST_RELEASES_PER_PASS:
                break
            model, allowed_j = (
                record.offer.option.model,
                allowance.for_task_j((record.due_at or record.start_by) - at),
            )
            faster = self._faster(record, at, room, allowed_j) if hurry else None
            offer = faster or record.offer
            if (allowed_j <= 0.0 and early.get(model, 0) <= 0) or not self._has_room(record, offer, at, room):
                skipped.add(model)
                continue
            room[offer.option.model] -= 1
            early[model] = early.get(model, 0) - 1
            releases.append(TaskReleased(at, record.id, faster))
            allowance.spend(offer.option.energy_j)
        return releases

    def _to_start_early(self, at: float) -> dict[str, int]:
        """Reservations leave only the headroom. Where urgent work needs more, the backlog starts earlier."""
        tasks, early = self._site.tasks, {}
        for model, occupancy in tasks.occupancy.items():
            urgent = self._site.urgent_loads[model].places(at)
            if 0 < tasks.headroom[model] < urgent:
                by = at + 2.0 * self._scheduling.release_interval_s
                if count := tasks.backlogs[model].pressing(by, occupancy.limit - urgent):
                    early[model] = count
        return early

    def _has_room(self, record: Record, offer: Offer, at: float, room: dict[str, int]) -> bool:
        if offer.option.model not in room:
            room[offer.option.model] = self._site.room_to_release(record, offer, at)
        return room[offer.option.model] > 0

    def _faster(self, record: Record, at: float, room: dict[str, int], allowed_j: float) -> Offer | None:
        """The fastest offer that has room and that the allowance covers, if it beats the task's own."""
        try:
            task = self._router.resolve(record.task)
        except Refusal:
            return None
        for option in sorted(self._router.feasible(task), key=lambda option: option.tau_slots):
            if option.model in self._site.fleet.pools:
                continue
            if option.tau_slots < record.offer.option.tau_slots and option.energy_j <= allowed_j:
                offer = offer_of(option, task, self._router, self._scheduling)
                if self._has_room(record, offer, at, room):
                    return offer
        return None
