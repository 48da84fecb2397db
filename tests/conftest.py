from hypothesis import settings

# Seeded, and without deadlines: a first call may compile a kernel.
settings.register_profile("firmfit", derandomize=True, deadline=None, database=None)
settings.load_profile("firmfit")
