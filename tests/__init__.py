from hypothesis import HealthCheck, settings

# Here and not in conftest.py, so that trial's runs are seeded too.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
