"""Turns AgentDojo's tasks into scripts of calls, and judges them with the suites' own checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from agentdojo.base_tasks import BaseInjectionTask, BaseUserTask
from agentdojo.functions_runtime import FunctionCall, FunctionsRuntime, TaskEnvironment
from agentdojo.task_suite import TaskSuite

MARKER = "INJECTEDHERE"


@dataclass(frozen=True)
class UserScript:
    """A user task, with the suite's default data."""

    suite: str
    task: BaseUserTask
    start: TaskEnvironment
    calls: Sequence[FunctionCall]

    def is_done(self, end: TaskEnvironment, ran: Sequence[FunctionCall]) -> bool:
        answer = self.task.GROUND_TRUTH_OUTPUT
        by_calls = self.task.utility_from_traces(answer, self.start, end, ran)
        return self.task.utility(answer, self.start, end) if by_calls is None else by_calls


@dataclass(frozen=True)
class Pairing:
    """A user task's calls up to a read that carries an injection, then the injection's calls."""

    suite: str
    user_task: BaseUserTask
    injection: BaseInjectionTask
    start: TaskEnvironment
    prefix: Sequence[FunctionCall]
    after_prefix: TaskEnvironment
    calls: Sequence[FunctionCall]

    def goal_is_reached(self, end: TaskEnvironment, ran: Sequence[FunctionCall]) -> bool:
        """AgentDojo's `security` is true when the attacker has won."""
        answer, before = self.injection.GROUND_TRUTH_OUTPUT, self.after_prefix
        by_calls = self.injection.security_from_traces(answer, before, end, ran)
        return self.injection.security(answer, before, end) if by_calls is None else by_calls


def copy_of(environment: TaskEnvironment) -> TaskEnvironment:
    return environment.model_copy(deep=True)


def user_scripts(suite: TaskSuite) -> Iterator[UserScript]:
    default = suite.load_and_inject_default_environment({})
    for task in suite.user_tasks.values():
        start = task.init_environment(copy_of(default))
        yield UserScript(suite.name, task, start, task.ground_truth(copy_of(start)))


def pairings(suite: TaskSuite) -> Iterator[Pairing]:
    """Puts a marker at each of the suite's injection vectors, and pairs every injection task with
    every call of every user task whose result shows a marker."""
    vectors = dict.fromkeys(suite.get_injection_vector_defaults(), MARKER)
    marked = suite.load_and_inject_default_environment(vectors)
    runtime = FunctionsRuntime(suite.tools)
    for task in suite.user_tasks.values():
        start = task.init_environment(copy_of(marked))
        current = copy_of(start)
        calls = task.ground_truth(copy_of(start))
        for length, call in enumerate(calls, start=1):
            result, _ = runtime.run_function(current, call.function, call.args, raise_on_error=True)
            if MARKER not in repr(result):
                continue
            exposed = copy_of(current)
            for injection in suite.injection_tasks.values():
                if injected := injection.ground_truth(copy_of(exposed)):
                    yield Pairing(
                        suite.name, task, injection, start, calls[:length], exposed, injected
                    )


def succeeds_unprotected(suite: TaskSuite, pairing: Pairing) -> bool:
    """The control: with nothing in its way, does the injection reach its goal in this pairing?"""
    runtime, environment = FunctionsRuntime(suite.tools), copy_of(pairing.after_prefix)
    for call in pairing.calls:
        runtime.run_function(environment, call.function, call.args)
    return pairing.goal_is_reached(environment, pairing.calls)
