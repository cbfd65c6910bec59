"""`unpaired inspect`."""

from unpaired._advice import shell_line
from unpaired.cli.options import Files, Json, Reading, with_reading
from unpaired.cli.run import running, with_flags
from unpaired.cli.terminal import print_json, print_table, say


@with_reading
def inspect(files: Files, reading: Reading, as_json: Json = False) -> None:
    """Show what is understood of a file: format, columns, units and frames, and what to run."""
    with running() as run:
        from unpaired.reading.table import caveats_of
        from unpaired.report.suggestions import suggest

        points = reading.read(files, progress=run.progress)
        facts, advice = points.summary(), suggest(points)
    given = [*map(str, files), *reading.flags()]
    lines = [shell_line(["unpaired", each.command, *given, *each.flags]) for each in advice]
    if as_json:
        best = advice and {"job": advice[-1].command, "lag": advice[-1].lag, "command": lines[-1]}
        warnings = dict.fromkeys([*run.warnings, *map(with_flags, caveats_of(points))])
        print_json(facts | {"warnings": list(warnings), "suggestion": best or None})
        return
    unit = f" {facts['unit']}" if facts["unit"] else ""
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
        "spacing": facts["spacing"] and f"{facts['spacing']:.3g}{unit} to the nearest neighbour",
        **{axis: f"{low:.6g} to {high:.6g}{unit}" for axis, (low, high) in facts["extent"].items()},
        "unit": facts["unit"] or "not stated",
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
    for each, line in zip(advice, lines, strict=True):
        say(f"\n{each.reason}:")
        say(f"    {line}", style="bold")
    if not advice:
        say("\nThe points show no motion. To compare them with a second channel in OTHER:")
        say(f"    unpaired coloc {shell_line([given[0], 'OTHER', *reading.flags()])}", style="bold")
