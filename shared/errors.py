"""The failures that reach a user as one message rather than a traceback."""


class InputError(ValueError):
    """Bad input or usage (exit 2). The message names the file, what was found, and the cure."""


class RunError(RuntimeError):
    """A run that cannot go on (exit 1). What was saved before stays valid."""


class SolverError(RunError):
    """A linear solve that did not converge. It is never used as a sample."""


class Stopped(Exception):
    """A run that saved and stopped early (exit 3). The same call resumes it."""
