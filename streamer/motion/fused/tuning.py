"""What the filter assumes of heads and sensors in general. All that is particular to a rig comes from its file.

Each constant gives its unit, and what raising it does. A noise is the variance of a signal's mean over one second.
"""

# Steps of the Kalman filter.

STEP_S = 0.08
"""s. The length of a step. Raising it saves time, and delays each correction."""
QUICK_STEP_S = 0.013
"""s. The same in an impact or a fast turn. Raising it saves time, and blurs what a hit shows of the sensors."""
SHORTEST_STEP_S = 0.0015
"""s. A step this long ends when a channel starts or stops clipping. Raising it saves time, and spoils more steps."""
STEP_TURN_RAD = 0.4
"""rad. A step ends once the head has turned this far. Raising it strains the linear model of a step."""
LOUD_M_S2 = 20.0
"""m/s². A reading this far from its recent mean, on top of its noise, is loud. Raising it overlooks light hits."""
AFTER_S = 0.06
"""s. Steps stay quick this long after a loud sample. Raising it costs time, and follows the spin of a hit longer."""
CHECK_S = 1.0
"""s. The time between checks. Raising it saves time, and slows every judgement that the consistency check makes."""
THOROUGH_S = 4.5
"""s. The same for its costlier checks, while all is well. Raising it saves time, and finds false offsets later."""

# What is known at a start.

START_RAD_S = 1.5
"""rad/s. The standard deviation of ω. Raising it suits a head that starts in a turn, and settles more slowly."""
GIVEN_RAD_S = 0.01
"""rad/s. The same where the caller gives ω. Raising it trusts the caller less."""
START_TILT_RAD = 0.4
"""rad. The standard deviation of the tilt once it is levelled. Raising it lets early movement tip the estimate."""
START_M_S = 0.5
"""m/s. The standard deviation of the velocity. Raising it slows the first corrections of the tilt."""
USUAL_RAD_S2 = 25.0
"""rad/s². The α of a head that is not being hit. Raising it takes less of the first step's α for offsets."""
WARM_UP_S = 0.5
"""s. How much data `warming_up` lasts for. Raising it flags more bursts."""

# A head does not keep turning: zero is a noisy measurement of ω.

OMEGA_NOISE_FLOOR = 0.15
"""rad²/s. The least noise of that measurement. Raising it follows slow turns better, and lets ω drift more."""
OMEGA_NOISE_SHARE = 0.2
"""s. The noise added for each rad²/s² of the recent mean square of ω. Raising it frees the ω of a lively head."""
OMEGA_MEMORY_S = 4.0
"""s. The time constant of that mean square. Raising it adapts more slowly and more steadily."""
SPIN_RELEASE = 0.015
"""s³/rad². The noise added for the fourth power of a speed that is certain. Raising it lets slower spins go free."""
SPIN_HOLD_S = 0.15
"""s. The time constant with which that speed is forgotten. Raising it leaves ω free for longer after a hit."""
CERTAIN_VARIANCES = 2.0
"""|ω|² is certain as far as it exceeds this many of its variances. Raising it pulls harder on an uncertain spin."""
STEADY_RELEASE = 10.0
"""s³/rad². `SPIN_RELEASE` for a lasting ω while the readings are still. Raising it follows slower steady turns."""
TURN_DEVIATIONS = 3.0
"""Standard deviations. Residuals that have moved this far as a turn would show one. Raising it misses slower turns."""
TURN_LOOKS = 30
"""Checks. The memory of where the residuals were. Raising it shows turns that begin more gradually."""
STILL_UNREST = 1.2
"""Readings that vary by less than this many times their noise are still. Raising it takes gentle motion for rest."""
STILL_SHARE = 0.01
"""The share of the noise that is left while they are still. Raising it makes the ω of a resting head noisier."""
STILL_S = 0.4
"""s. The time constant of the readings' recent mean. Raising it notices rest later and slower motion sooner."""

# A head does not keep accelerating: zero is a noisy measurement of its velocity, and so gravity tells the tilt.

SWAY = 0.02
"""m²/s. The noise of that measurement. Raising it corrects the tilt more slowly, and lets running disturb it less."""
HEAVE = 0.3
"""m²/s. The noise added up and down. Raising it learns less from the size of gravity."""
SWAY_SPIN = 0.012
"""m² s/rad². The noise added for the square of a lasting ω. Raising it trusts gravity less in a spin."""
SPRINT = 0.05
"""m²/s³. How fast the variance of the running speed grows. Raising it takes less of a sprint for tilt."""
JOLT_M_S2 = 25.0
"""m/s². What q has beyond this is a jolt. Raising it lets light hits disturb the tilt."""
JOLT_SHARE = 3.0
"""1/s. The growth of variance added for the square of a jolt. Raising it trusts gravity less after a hit."""
JOLT_S = 0.3
"""s. The time constant with which a jolt is forgotten. Raising it distrusts gravity for longer."""
LEAST_LIFT = 4.0
"""m/s². With less upward force, gravity is not being felt. Raising it levels the estimate afresh sooner."""

# The published orientation.

LEVEL_S = 0.02
"""s. The time constant with which it takes up corrections. Raising it makes it smoother and later."""
HOLD_S = 0.2
"""s. From the start of an impact, older errors are left in it. Raising it keeps them for longer."""
HEADING_S = 0.3
"""s. The time constant of the error in heading that is still corrected. Raising it makes the heading jump more."""

# Sensors.

PLACEMENT_M = 0.0003
"""m. The standard deviation of a position. Raising it learns positions faster, and gains more slowly."""
WALK_S = 10_000.0
"""s. Offsets, gains and positions take this long to wander by their prior deviation. Raising it follows them less."""
SHAPE_REACH = 5.0
"""Standard deviations. How far from the rig file they may be learnt. Raising it lets bad data do more harm."""
LEARN_RAD_S = 5.0
"""rad/s. They are learnt in hits, and in turns faster than this. Raising it learns from fewer turns."""
NOISE_STEPS = 50.0
"""Steps. The memory of the measured noise. Raising it makes that steadier and slower."""

# Offsets that drift.

DRIFT_PER_C = 5e-5
"""1/°C. The usual drift of an offset, as a share of the range. Raising it trusts a temperature's effect sooner."""
WARMING_C_S = 0.25
"""°C/s. With that, the drift at a pace of 1. Raising it follows a first warming sooner, and starts less steadily."""
FASTEST_DRIFT_S = 20.0
"""s. At that pace an offset takes at least this long to cross `offset_g`. Raising it steadies quiet rigs."""
DRIFT_S = 100.0
"""s. The time constant with which a drift dies away. Raising it steadies ω, and follows changes of drift later."""
FIRST_PACE = 0.2
"""The drift that is allowed for at first. Raising it follows a warm start sooner, and unsteadies a cold one."""
SLOWEST_PACE = 0.1
"""The least drift that is allowed for. Raising it notices a new warming sooner, and unsteadies ω before then."""
FASTEST_PACE = 5.0
"""The most, whatever `offset_g` is. Raising it follows faster warming, and lets bad data do more harm."""
GAP_S = 5.0
"""s. The drift that is allowed for in a gap. Raising it learns the offsets afresh sooner after each burst."""
FASTEST_C_S = 2.0
"""°C/s. The fastest change of temperature that is believed. Raising it lets one bad value move the offsets more."""

# Sensors that are not read at one instant.

TIMINGS = ((0.01, 0.01), (0.35, 0.01), (0.05, 0.29))
"""Sample periods. For sensors that are read at once, in turn, and on their own clocks: the standard deviation of a
delay's fixed part, and of the part that is new in each hit. Raising the first follows one hit further, and raising
the second averages over more hits."""
LONGEST_PERIOD_S = 0.0015
"""s. On a slower rig, those figures are shares of this. Raising it lets slow rigs learn longer delays."""
FIRST_EVIDENCE = (0.0, 0.0, 2.0)
"""The log of the odds of those three before any hit. Raising the last trusts the delays of a single hit less."""
MOST_EVIDENCE = 12.0
"""The log of the largest odds between those three. Raising it makes the choice harder to reverse."""
MISTIMING = 0.7
"""Periods². Residuals may hold this share of the squared change in a sample. Raising it flags fewer short knocks."""

# What the model leaves out.

CURVATURE_S = 0.5
"""s. How long an error in ω lasts. Raising it trusts the residuals less while ω is uncertain."""
ROUGHNESS = 0.5
"""The squared share of one sample's change in ω that slow sampling may miss. Raising it trusts slow rigs less."""
ALIASING = 0.3
"""The squared share of a jump in α that slow sampling may misjudge. Raising it trusts slow rigs less."""
SUDDEN = 6.0
"""A squared jump counts as far as it exceeds this many usual ones. Raising it trusts a vibrating rig more."""
ALIASING_S = 0.004
"""s. A sample period well below this misses nothing of a head's motion. Raising it trusts slower rigs."""
CLIP_ERROR = 0.03
"""The share of the range by which a clipped channel may be misjudged. Raising it trusts ω less after clipping."""
KNOCK_ERROR = 3.0
"""How many times larger a knock may be than its residuals. Raising it trusts ω less after a knock."""
MOST_ERROR_RAD_S = 20.0
"""rad/s. The most that all these add to the standard deviation of ω in a step. Raising it changes little."""
ADRIFT_RAD_S = 5.0
"""rad/s. With a larger standard deviation, ω is found afresh. Raising it relies on the Jacobians for longer."""

# Readings that do not fit.

OUTLIER = 9.0
"""Variances. A larger squared innovation counts for less. Raising it gives outliers more pull."""
MISFIT = 5.0
"""Variances. A larger mean squared innovation of the residuals is a misfit. Raising it overlooks more."""
MISFIT_S = 0.2
"""s. A misfit that lasts this long calls the consistency check. Raising it recovers later, and is upset less easily."""
RECOVERY_S = 0.3
"""s. An estimate that was lost is flagged until the readings have fitted this long. Raising it flags for longer."""
STILL_VARIANCES = 4.0
"""Readings that stay within this many variances of the rated noise have not changed. Raising it takes more for rest."""
REST_S = 0.7
"""s. Readings unchanged for this long may put a doubtful estimate at rest. Raising it recovers later."""
REST_RAD_S = 0.5
"""rad/s. An estimate slower than this counts as at rest. Raising it lets larger errors stand."""
GIVE_UP_S = 1.5
"""s. An estimate that is lost for this long begins again from the rig file. Raising it keeps what was learnt longer."""
DOUBT_S = 5.0
"""s. For this long after a misfit, rest is preferred to a steady spin. Raising it drops more true spins."""

# A sound, rigid rig.

FLEX = 0.08
"""The share of the readings that the residuals may hold, beyond gain errors. Raising it flags fewer knocks."""
RIGID_S = 0.002
"""s. The time constant that smooths the residuals for that test. Raising it overlooks short knocks."""
RAIL_S = 0.02
"""s. A channel at its limit is timed as if samples were this far apart. Raising it waits longer to call it stuck."""
