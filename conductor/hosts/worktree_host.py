"""What one machine gives each of a track's worktrees: its set-up, variables and confinement."""

from pathlib import Path

from conductor.bus.directory import Bus
from conductor.environment.checkout_code import CheckoutCode
from conductor.environment.variables import WorktreeVariables
from conductor.errors import ConductorError
from conductor.hosts.interface import WorktreeSetup
from conductor.workers.confinement import Confinement, find_bubblewrap, why_it_cannot_work
from conductor.workers.job import Environment, Step
from conductor.workers.pool import with_own_command
from conductor.workspace.pool import WorktreePool
from conductor.workspace.worktree import Worktree


class WorktreeHost:
    def __init__(
        self,
        pool: WorktreePool,
        setup: WorktreeSetup,
        out_of_reach: list[Path],
        code: CheckoutCode | None,
    ) -> None:
        """A confined job cannot write to `out_of_reach`. A cluster's host has no `code`."""
        self.pool = pool
        self.setup = setup
        self._out_of_reach = out_of_reach
        project = code.top / setup.subfolder if code else pool.source.git.folder
        self.variables = WorktreeVariables(code, project, setup.command)

    def require_ready(self) -> None:
        self.variables.require_safe_setup()
        if self.setup.confine is True and (problem := why_it_cannot_work()):
            raise ConductorError(
                f'`confine` is true, but {problem}. Mend that, or set `confine = "auto"`.'
            )

    def why_unconfined(self) -> str | None:
        """None if the known and ACP agents are confined here."""
        if self.setup.confine is False:
            return "`confine` is false"
        is_home_inside = any(Path.home().resolve().is_relative_to(p) for p in self._out_of_reach)
        if is_home_inside and self.setup.confine is not True:
            return "the checkout holds your home folder, which agents write to"
        return why_it_cannot_work()

    def confinement_of(self, step: Step, worktree: Worktree, bus: Bus) -> Confinement | None:
        is_wanted = self.setup.confine is True or step.agent is not None
        if not is_wanted or self.why_unconfined():
            return None
        own = (worktree.path, worktree.environment_folder, bus.path)
        read_only = list(map(str, self._out_of_reach))
        return Confinement(str(find_bubblewrap()), read_only, writable=list(map(str, own)))

    def variables_for(self, worktree: Worktree) -> Environment:
        variables = self.variables.for_jobs_in(worktree)
        return variables | {"PATH": with_own_command(str(variables["PATH"]))}

    def has_leftovers(self, worktree: Worktree) -> bool:
        return worktree.has_leftovers() or self.variables.have_installs(worktree)
