"""`unpaired inspect`."""

from unpaired.cli.options import Files, Json, Reading, with_reading
from unpaired.cli.run import running
from unpaired.cli.terminal import print_json, print_table, say


@with_reading
def inspect(files: Files, reading: Reading, as_json: Json = False) -> None:
    """Show what is understood of a file: format, columns, units, frames and spacing."""
    with running():
        facts = reading.read(files).summary()
    if as_json:
        print_json(facts)
        return
    unit = facts["unit"] or "(unit not stated)"
    rows = {
        "format": facts["format"],
        "columns": ", ".join(f"{role} = {name}" for role, name in facts["columns"].items()),
        "rows": f"{facts['rows']:,}, and {facts['skipped_rows']:,} skipped",
        "frames": facts["frames"]
        and "{frames:,}, from {first_frame} to {last_frame}".format(**facts),
        "frame time": facts["frame_time"] and f"{facts['frame_time']:g} {facts['time_unit'] or ''}",
        "points per frame": "median {median:g}, from {min} to {max}".format(
            **facts["points_per_frame"]
        ),
        "spacing": facts["spacing"] and f"{facts['spacing']:.4g} {unit} to the nearest neighbour",
        **{
            axis: f"{low:.6g} to {high:.6g} {unit}" for axis, (low, high) in facts["extent"].items()
        },
        "pixel size": facts["pixel_size"] and f"{facts['pixel_size']:g} nm",
        "channels": ", ".join(
            f"{name} ({n:,} rows)" for name, n in (facts["channels"] or {}).items()
        ),
        "groups": facts["groups"],
        "tracks": facts["tracks"],
    }
    print_table((name, value) for name, value in rows.items() if value)
    for note in facts["notes"]:
        say(note)
