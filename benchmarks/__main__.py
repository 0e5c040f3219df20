import argparse
import logging
import os
import warnings


def main() -> None:
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # IPOPT is at its fastest so, and the others do not care
    from . import (
        census,
        controllers,
        curtailment,
        envelopes,
        hard_envelopes,
        opf,
        positions,
        regions,
        resupply,
        schedule,
        secure,
        series,
        studies,
        switching,
        three_phase,
        transmission,
    )

    every = (opf.standard, opf.meshes, opf.large, opf.scaling, opf.gaps, studies.hosting)
    every += (envelopes.envelopes, envelopes.mesh_envelopes, envelopes.large_envelopes, envelopes.envelope_profiles)
    every += (hard_envelopes.envelope_growth, hard_envelopes.three_phase_envelope_steps)
    every += (studies.flexibility, studies.profiles, studies.year, three_phase.three_phase, schedule.schedule)
    every += (schedule.needs, regions.regions, series.series, secure.secure, secure.secure_scaling)
    every += (controllers.controllers, switching.switching, resupply.resupply)
    every += (transmission.transmission, curtailment.curtailment)
    parts = {part.__name__: part for part in (*every, positions.positions, census.census)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print the tables of docs/benchmarks.md.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all if none is given")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    for name in chosen:
        print(f"\n## {name}")
        parts[name]()


if __name__ == "__main__":
    main()
