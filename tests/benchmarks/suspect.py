"""How many simulated false events and true hits are marked `suspect`: python -m tests.benchmarks.suspect [EVENTS]"""

import sys
from dataclasses import replace

from streamer.simulation.match import Match, random_hits
from streamer.simulation.presets import helmet, mouthguard
from streamer.simulation.sensors import REALISTIC, Sensors
from tests.support.false_events import DURATION_S, EVENT_S, FALSE_EVENTS
from tests.support.pulses import through_pipeline


def true_hit(rig, seed):
    """A hit to an athlete who is running about."""
    hit = replace(next(random_hits(seed)), time_s=EVENT_S)
    return Match(rig.sample_rate_hz, seed, [hit], still_s=-10).advance(round(DURATION_S * rig.sample_rate_hz))


KINDS = FALSE_EVENTS | {"true hit": true_hit}


def marked(rig, kind, events):
    """The suspect reasons of each event that gave an impact. The device cannot tell if it is worn."""
    found = []
    for seed in range(events):
        readings = Sensors(rig, seed, faults=REALISTIC).read(KINDS[kind](rig, seed))
        impacts = through_pipeline(rig, readings).impacts
        found += [impact.suspect_reasons for impact in impacts if abs(impact.time - EVENT_S) < 0.1][:1]
    return found


if __name__ == "__main__":
    for rig in mouthguard, helmet:
        for kind in KINDS:
            found = marked(rig(), kind, int(sys.argv[1]) if sys.argv[1:] else 300)
            counts = {word: sum(word in each for each in found) for word in sorted(set().union(*found))}
            print(f"{rig.__name__:11}{kind:9}{sum(map(bool, found)):4} of {len(found)} marked  {counts}")
