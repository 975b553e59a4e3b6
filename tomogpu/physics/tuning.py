"""The table of tuning for the model of the measurement, and for `segment`. Each line says what its value trades."""

# --- The noise

# A ray's error grows by this share of its shadow's roughness. More spares thin metal, less keeps small pores.
EDGE = 0.15
# The least noise, by the roughness of the shadow's smoothest tenth. Less lets a clean scan's edges count for nothing.
LEAST_NOISE = 1.5
# What the model may miss of a measured reading. More hides a missing material, less warns of real detectors.
TOLERANCE = 0.012
# Labels whose misfit is above this do not explain the scan.
UNEXPLAINED = 2.0

# --- The response

# How widely scatter and glare spread, as a share of the detector's width.
HAZE_WIDTH = 0.25
# A curve is half believed when it lowers the squared misfit by this much. Less lets wrong labels feign hardening.
EVIDENT = 0.25
# The misfit, in units of its RMS, beyond which a ray counts by its size and not by its square.
ROBUST = 2.0
# How far the softness, the width (times the largest reading) and the haze go for one ray's worth of misfit.
# Looser, they trade against each other and against the shape; firmer, they stay too small.
SOFTNESS_SPREAD = 0.3
WIDTH_SPREAD = 0.5
HAZE_SPREAD = 0.01
# The same for the softness of one material against that of another, twice as dense.
# Looser, a material of uneven density is taken for two that harden apart, and a correction draws their edge.
LIKENESS = 0.01

# --- The materials

# The weight of TV, in units of the noise's pull at a voxel. More dims small inclusions, less lets noise make levels.
STRENGTH = 1.5
# The passes for the rough image; then the fits of the response, and the passes after each.
ROUGH_PASSES = 30
ROUNDS = 12
ROUND_PASSES = 4
# What a face between two labels costs, as a logarithm of probability. More loses rare materials, less invents some.
FACE = 0.3
# What a material must gain to count as seen, in the same unit.
WORTH = 20.0
# Above this misfit, the search starts from a single energy too, as the labels may have misled the fit.
TRUSTED = 1.3
# A response that bends this much has been stretched to reach the caller's levels.
STRAINED = 3.0
# From this bend on, the scan must show it, or else the caller's levels are warned of.
DOUBTED_BEND = 1.5
# If the materials are not counted, one more is tried above this misfit, and kept if it leaves this share of it.
ENOUGH = 1.15
HELPS = 0.8
# If they are counted and one more leaves this share, they are too few. More warns of real detectors.
TOO_FEW = 0.75
# The object's box holds what is above this share of the peak. It is used if it is this small a part of the grid.
FAINT = 0.04
SMALL_BOX = 0.4

# --- The search and the refinement

# A run of the search has this many times the passes of one that refines: in an image, and in a volume.
SEARCH_PASSES = 4
VOLUME_SEARCH_PASSES = 2
# The weight of TV in the search, and in the refinement: of an image, and of a volume, whose inclusions it wears faster.
SEARCH_STRENGTH = 0.7
REFINING_STRENGTH = 1.2
VOLUME_REFINING_STRENGTH = 0.9
# The share of the first that is dropped if there is little noise; a known surface lets more go.
RELIEF = 0.3
BOUND_RELIEF = 0.87
# The radius of the vote, per root of the distance by which noise may move an edge. More rounds corners.
RADIUS = 1.15
# The pull towards the voted levels, as a share of the weight of TV; little noise adds up to 1.
ATTRACTION = 0.6
# How steeply a finished image is drawn to its levels, for its labels and for the comparison of runs.
SHARPNESS = 1.5
# The share of a gap by which a run may move a level against the others, and what it may add without noise.
# Left free, a rare material's level drifts off to fit the noise of a common one.
LEEWAY = 0.07
CALM_LEEWAY = 0.3
# A single material is made no denser while its voxels are on average less full than this. Less wears away thin walls.
DIM = 0.65
# An estimated top level is no bound while this share of the image's mass lies above it, as in a foam that coarse
# voxels had taken for a light solid. It becomes one after this share of the passes. More leaves less time to sharpen.
OVERFLOW = 0.03
LOOSE_PASSES = 0.6
# The densities that are tried for one material: a wide step, repeated while it helps, and then narrow ones.
WIDE_STEP = 1.1
NARROW_STEPS = (1.04, 0.96, 1.0, 1.02, 0.98)

# --- The confidence

# The runs under a random force that show where labels are free: for the warning, and for the confidence.
QUICK_DRAWS = 2
DRAWS = 8
# That force, in units of the noise's pull at a voxel, and the voxels over which it is alike.
SHAKE = 0.3
SHAKE_RADIUS = 2.5
# The share of it that is dropped if there is little noise, as the grid's own error is then most of it.
CALM_RELIEF = 0.7
# The runs take the coarsest voxels that lose at most this share of the part. More doubts all of a fine structure.
BLURRED = 0.05
# The radii of the flaws that are looked for, in voxels, and the prior odds of each.
FLAW_RADII = (0.8, 1.4, 2.4, 4.0)
FLAW_ODDS = 0.002
# The most that this test may say, as a speck of a stray material or a flaw of the detector looks the same.
FLAW_TRUST = 0.15
# Away from boundaries, a voxel is grey if it is this share of the way to another level. Less counts noise as grey.
GREY = 0.25
# The foretold errors, or the grey voxels, that are warned of, as a share of the part. More passes lost pores.
WARNED = 0.045
# For that, the part counts as filling at least and at most these shares of the grid.
PART = 0.22, 0.67

# --- The corrections

# Detail finer than so many pixels is magnified less. More lowers the noise, and the contrast of the smallest pores.
DETAIL = 1.2
# A material counts as metal if it is this many times as dense as the lightest.
METAL = 3.0
# The blur of rays in its shadow, in pixels. More removes more streaks, and widens the metal.
METAL_BLUR = 0.85
# If the beam does not harden, they are left alone unless some have fewer photons. More blurs dense parts for nothing.
STARVED_PHOTONS = 100
# Rays lose weight from this many times the variance of the longest one beside the metal. Less trusts the labels more.
STARVED = 2.0
# They take detail finer than so many pixels from the labels. More removes more streaks, and hides what the labels lack.
STARVED_DETAIL = 3.0
# A plain run warns if a thin layer's level is this many times the mean, or the haze this share of the darkest signal.
CLEAR_HARDENING = 1.15
CLEAR_HAZE = 0.3
