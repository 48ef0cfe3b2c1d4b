"""Other names for two functions of `checks`."""

from aggsim.studies.accuracy import checks

is_in_doubt = checks.needs_finer_mesh
verdict_on = checks.check_result
