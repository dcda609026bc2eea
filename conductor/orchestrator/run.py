"""What the parts of one run share."""

import re
from functools import cached_property

from conductor.agents.roster import Roster
from conductor.bus.locks import Locks
from conductor.config import Settings
from conductor.orchestrator.checks import Checks
from conductor.orchestrator.jobs import Jobs
from conductor.orchestrator.ledger import Ledger
from conductor.orchestrator.site import Site
from conductor.plan.model import Plan
from conductor.text import one_line
from conductor.waiting import off_loop
from conductor.workers.pool import Supervisors
from conductor.workspace.branch import Branch
from conductor.workspace.queue import LandingQueue


class Run:
    def __init__(
        self, ledger: Ledger, site: Site, supervisors: Supervisors, plan: Plan | None, programs: list[str]
    ) -> None:
        """With no plan it can only end what an earlier run left. `programs` are what each host must have."""
        self.ledger = ledger
        self.state = ledger.state
        self.site = site
        self.settings = site.settings
        self.branch = site.branch
        self.plan = plan
        self.roster = roster_for(site.settings)
        self.locks = Locks(ledger.bus)
        self.local, self.hosts = site.hosts(ledger, supervisors, programs)
        self.queue = LandingQueue(lambda: self.require_branch().tip, site.settings.jobs)

    @cached_property
    def jobs(self) -> Jobs:
        assert self.plan, "nothing is started without a plan"
        return Jobs(self.ledger, self.plan, self.settings, self.roster, self.branch is not None)

    @cached_property
    def checks(self) -> Checks:
        return Checks(self.settings, self.jobs, self.local, self.hosts)

    def require_branch(self) -> Branch:
        assert self.branch, "a shared folder has no branch"
        return self.branch

    def subject(self, title: str, task_id: str, task_type: str) -> str:
        """The first line of a commit message."""
        values = {"track": self.ledger.track.name, "id": task_id, "type": task_type, "title": title}
        return one_line(
            re.sub(r"\{(track|id|type|title)\}", lambda key: values[key[1]], self.settings.commit_subject), 100
        )

    async def move_branch(self, commit: str) -> None:
        branch = self.require_branch()
        if stray := await off_loop(branch.move, commit):
            self.ledger.notice(f"Somebody committed on {branch.name} during the run. That is kept as {stray}.")


def roster_for(settings: Settings) -> Roster:
    """On a cluster, it is the hosts that need the programs, and they are asked when they join."""
    if settings.cluster and (settings.agent or settings.worker_cmd):
        return Roster(settings, is_installed=bool)
    return Roster(settings)
