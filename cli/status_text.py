"""The status structure as text."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from volrep.agent.base.units import about_duration, about_size, parse_duration, parse_size, spell_duration
from volrep.cli.terminal import plain, style, wrap

GRAPH_SAMPLES = 40

Json = dict[str, Any]
Lags = Mapping[tuple[str, str], Sequence[float]]

_COLOURS = {"streaming": "green", "seeding": "cyan", "catching-up": "yellow"}
_COLOURS |= dict.fromkeys(("held", "offline", "failed"), "red")
_BARS = "▁▂▃▄▅▆▇█"
_INDENT = 11


def render_status(status: Json, width: int = 80, lags: Lags | None = None) -> str:
    online = sum(node["online"] for node in status["nodes"])
    quorum = style("quorum", fg="green") if status["quorum"] else style("NO QUORUM", fg="red", bold=True)
    members = f"{online} of {len(status['nodes'])} nodes online"
    lines = [f"Node {style(status['node'], bold=True)}: {_verdict(status)}, {quorum}, {members}"]
    name_width = max(len(node["name"]) for node in status["nodes"])
    for node in status["nodes"]:
        notes = ["witness"] * node["witness"] + [f"site {node['site']}"] * bool(node["site"])
        state = style("online ", fg="green") if node["online"] else style("offline", fg="red")
        lines.append(f"  {node['name']:{name_width}}  {state}  {'  '.join([node['address'], *notes])}")
        lines += wrap(node["error"], width, "    ", "    ") if node["error"] else []
    lines += _alerts([text for text in status["attention"] if not text.startswith("Node ")], width)
    for volume in status["volumes"]:
        lines += ["", *_volume(volume, width, lags or {})]
    if status.get("keep_history_seconds") or status.get("kept"):
        lines += ["", *_kept(status, width)]
    if not status["volumes"] and not status.get("kept"):
        lines += ["", "No volumes yet. Add one with `volrep add NAME --image PATH`."]
    return "\n".join(lines)


def _verdict(status: Json) -> str:
    count = sum(len(part["attention"]) for part in (status, *status["volumes"]))
    if not count:
        return style("healthy", fg="green", bold=True)
    return style(f"{count} warning{'s' * (count > 1)}", fg="yellow", bold=True)


def _volume(volume: Json, width: int, lags: Lags) -> Iterator[str]:
    settings = volume["settings"]
    role = {"primary": "primary", "backup": f"backup of {volume['primary']}"}.get(
        volume["role"], f"on {volume['primary']}"
    )
    traits = [settings["mode"], *["automatic failover"] * (settings["failover"] == "auto")]
    yield f"{style(volume['name'], bold=True)}: {role}, generation {volume['generation']}, {', '.join(traits)}"
    for number, disk in enumerate(volume["disks"]):
        places = dict.fromkeys(filter(None, [disk["device"], disk["file"], disk["image"], disk["nbd"]]))
        label = f"disk {number}" if len(volume["disks"]) > 1 else "disk"
        yield from _row(label, [about_size(disk["size_bytes"]), *places], width, "  ")
    if (heads := volume.get("heads", [volume["primary"]])) != [volume["primary"]]:
        yield from _row("heads", heads, width)
    if volume["serving"]:
        written = [about_size(volume["written_bytes"]), f"now {about_size(volume['write_bytes_per_second'])}/s"]
        yield from _row(
            "written",
            [*written, f"log {about_size(volume['log_bytes'])} of {about_size(parse_size(settings['log-size']))}"],
            width,
        )
    elif volume["copy_time"]:
        yield from _row("copy", [f"as of {volume['copy_time']}"], width)
    if healed_bytes := volume.get("healed_bytes"):
        yield from _row("healed", [f"{about_size(healed_bytes)} that the primary's disk could not read"], width)
    for backup in volume["backups"]:
        yield from _backup(backup, volume, width, lags.get((volume["name"], backup["node"])))
    for archive in volume.get("archives", []):
        yield from _archive(archive, volume, width)
    checks = [f"{kind} {_check(volume[f'last_{kind}'])}" for kind in ("drill", "verify")]
    if last_scrub := volume.get("last_scrub"):
        without = ", ".join(last_scrub.get("unverified", ()))
        checks += [f"scrub {_check(last_scrub)}", *[f"without {without}"] * bool(without), *_repairs(last_scrub)]
    yield from _row("last", checks, width)
    if (scrub := volume.get("scrub")) and scrub["running"]:
        done = f"{about_size(scrub['done_bytes'])} of {about_size(scrub['total_bytes'])} compared"
        yield from _row("scrub", [done, *_repairs(scrub)], width)
    yield from _alerts(volume["attention"], width)


def _kept(status: Json, width: int) -> Iterator[str]:
    seconds = status["keep_history_seconds"]
    yield f"{style('Kept history', bold=True)}: {spell_duration(seconds) if seconds else 'off'}"
    for kept in status["kept"]:
        count = f"{kept['points']} point{'s' * (kept['points'] != 1)}" + f" since {kept['since']}" * bool(kept["since"])
        items = [f"{kept['volume']}: {count}", about_size(kept["history_bytes"]), *["no room for more"] * kept["full"]]
        if kept["path"]:
            items += [f"goes in {about_duration(kept['seconds_left'])}", kept["path"]]
        yield from _row("backup" if kept["state"] == "following" else kept["state"], items, width)


def _backup(backup: Json, volume: Json, width: int, lags: Sequence[float] | None) -> Iterator[str]:
    state, rpo = backup["state"], volume["settings"]["rpo"]
    head = f"  {'backup':{_INDENT - 2}}{style(backup['node'], bold=True)} "
    if not volume["serving"]:
        yield head + _without_primary(backup, volume)
        return
    head += style(state, fg=_COLOURS.get(state))
    lag = f"lag {about_duration(backup['lag_seconds'])} (rpo {rpo})"
    lag = style(lag, fg="red") if backup["lag_seconds"] > parse_duration(rpo) else lag
    yield (
        head
        + f", {lag}" * backup["promotable"]
        + f", {about_size(backup['lag_bytes'])} behind" * bool(backup["lag_bytes"])
    )
    if state in ("seeding", "catching-up") and backup["total_bytes"]:
        done = 1 - backup["lag_bytes"] / backup["total_bytes"]
        left = "" if backup["seconds_left"] is None else f", {about_duration(backup['seconds_left'])} left"
        yield f"{'':{_INDENT}}{'█' * round(done * 24):░<24} {done:.0%}{left}"
    sent = [f"sent {about_size(backup['sent_bytes'])}", f"now {about_size(backup['sent_bytes_per_second'])}/s"]
    route = [f"through {backup['via']}"] * bool(backup["via"]) + ["commits as tail"] * backup["tail"]
    yield from _row("", [*sent, *route], width)
    saved = {way: backup[f"saved_by_{way}_bytes"] for way in ("coalescing", "compression")}
    if ways := [f"{about_size(size_bytes)} by {way}" for way, size_bytes in saved.items() if size_bytes > 0]:
        yield from _row("", [f"saved {ways[0]}", *ways[1:]], width)
    if lags:
        top = max(*lags, 0.1)
        graph = "".join(_BARS[round(sample / top * (len(_BARS) - 1))] for sample in lags)
        yield f"{'':{_INDENT}}{graph[-(width - 32) :]} lag, up to {about_duration(max(lags))}"


def _archive(archive: Json, volume: Json, width: int) -> Iterator[str]:
    state, rpo = archive["state"], volume["settings"]["rpo"]
    lag = f"lag {about_duration(archive['lag_seconds'])} (rpo {rpo})"
    lag = style(lag, fg="red") if archive["lag_seconds"] > parse_duration(rpo) else lag
    head = f"  {'archive':{_INDENT - 2}}{style(plain(archive['node']), bold=True)} "
    head += style(plain(state), fg=_COLOURS.get(state))
    yield head + (f" for {plain(archive['writer'])}" if archive["writer"] else f", {lag}" * bool(archive["last_point"]))
    yield from _row("", [archive["url"], f"every {archive['every']}", f"kept {archive['keep']}"], width)
    if not archive["writer"]:
        last = f"last point {archive['last_point']}" if archive["last_point"] else "no point yet"
        yield from _row("", [f"sent {about_size(archive['sent_bytes'])}", last], width)


def _without_primary(backup: Json, volume: Json) -> str:
    """The primary reports on the backups. Without it, `offline` would say only that nothing is known."""
    if backup["state"] == "failed":
        return style("failed", fg="red") + f": {plain(backup['error'])}"
    if not backup["promotable"]:
        return "has no report from the primary"
    silence = about_duration(backup["lag_seconds"])
    return style("can take over", fg="green") + f", last heard from {volume['primary']} {silence} ago"


def _check(outcome: Json | None) -> str:
    if outcome is None:
        return "never"
    age = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(outcome["time"])
    verdict = "FAILED" if not outcome["passed"] else "passed" if outcome.get("checked", True) else "checked nothing"
    return f"{verdict} {about_duration(max(0, age.total_seconds()))} ago"


def _repairs(scrub: Json) -> list[str]:
    return [f"{about_size(size_bytes)} repaired"] if (size_bytes := scrub.get("repaired_bytes")) else []


def _row(label: str, items: Sequence[str], width: int, separator: str = ", ") -> Iterator[str]:
    """Breaks only between items, so that a path can be copied whole."""
    line = f"  {label:{_INDENT - 2}}{plain(items[0])}"
    for item in map(plain, items[1:]):
        if len(line) + len(separator) + len(item) > width:
            yield line + separator.rstrip()
            line = " " * _INDENT + item
        else:
            line += separator + item
    yield line


def _alerts(messages: Sequence[str], width: int) -> Iterator[str]:
    for message in messages:
        yield from (style(line, fg="yellow") for line in wrap(message, width, "  ! ", "    "))
