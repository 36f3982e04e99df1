"""Limits on an echo that several methods share, each with one meaning."""

# An echo with a lower ρhv is not rain.
# Judgement: rain stays above it, even with large drops or a weak signal.
LOWEST_RAIN_RHOHV = 0.8

# This tells weather from other echo where ρhv alone must decide.
# Judgement: most clutter and insects lie below it, and most melting snow above it.
WEATHER_RHOHV = 0.85

# Rain with a higher ρhv holds no hail and no melting snow.
# Paper: Chu et al. 2019, who choose the gates of their vertical scans by it.
PURE_RAIN_RHOHV = 0.97

# Above this Z, the relations of rain no longer hold.
# Judgement: rain alone is seldom brighter.
HAIL_DBZ = 55.0

# Nearer gates are left out.
# Judgement: within this range, the receiver recovers from the pulse and the side lobes see the ground.
NEAREST_RANGE_M = 3000.0
