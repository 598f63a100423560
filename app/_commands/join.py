"""Take part in a community's markets as one owner.

With --invite it makes the folder DIR and a key, and joins the community. With --serve it then trades in
market after market, sends the home its set-points, and reports its meter.

With --out it takes part in one market. It dials the host that market.toml names, learns which day is traded,
and reads that day from agent.toml. The result holds the owner's set-points, trades and bill, and a report. If
the process is killed, the same command rejoins the market.
"""

import argparse
from pathlib import Path
from typing import Any

from peerwatt._commands._options import add_side_options, seconds, side_options
from peerwatt._commands._serving import check_mode, run_service
from peerwatt._commands.run import conclude
from peerwatt._console import say, show
from peerwatt.schema._errors import InputError, Problem


def arguments(parser: argparse.ArgumentParser) -> None:
    add_side_options(parser, "agent.toml")
    add = parser.add_argument
    add("--after", type=Path, metavar="DIR", help="the result of the day before, for market.carry_over")
    add("--wait", type=seconds, default=600, metavar="SECONDS", help="for the host to turn up (default: 600)")
    add("--address", metavar="HOST:PORT", help="dial the host here, and not where market.toml says")
    add("--invite", metavar="CODE", help="join with the line that the host has sent")
    add("--consent", action="store_true", help="consent to the prices and rules that the host proposes")
    add("--leave", action="store_true", help="leave the community")


def main(args: argparse.Namespace) -> int:
    acts = {_accept: args.invite is not None, _consent: args.consent, _leave: args.leave}
    asked = [act for act, is_asked in acts.items() if is_asked]
    check_mode(args, "after", other=bool(asked))
    if len(asked) > 1 or (args.leave and (args.serve or args.out)):
        raise InputError(Problem("", "", "--invite, --consent and --leave exclude each other", "Give one"))
    if asked and (status := asked[0](args)):
        return status
    if args.serve:
        from peerwatt.community._files.sides import OWNER_FILE, folder_of
        from peerwatt.community._service.member.service import serve

        return run_service(args, folder_of(args.folder, OWNER_FILE), serve)
    return _one_market(args) if args.out else 0


def _accept(args: argparse.Namespace) -> int:
    from peerwatt.community._service.invitations import Invitation, fingerprint
    from peerwatt.community._service.member.post import accept
    from peerwatt.protocol._bus.desk import Unanswered

    invitation = Invitation.parse(args.invite)
    key = fingerprint(invitation.host_key)
    say(f"Dialling the host at {invitation.address}. Check with them that their key is {key}.")
    try:
        id, rules = accept(args.folder, invitation, side_options(args), args.wait)
    except Unanswered as error:
        return _failed(args, f"{error}. It must be running `peerwatt host --serve`")
    lines = [
        f"You have joined {rules.data.get('name', 'the community')} as {id}, under these rules:",
        *(f"  {line}" for line in rules.lines()),
        *(
            f"  {key} follows a table of the host's, and can change without your consent"
            for key in rules.tabled()
        ),
        f"Name your devices in {args.folder / 'agent.toml'}, and run: peerwatt join {args.folder} --serve",
    ]
    show(
        args,
        {"ok": True, "id": id, "fingerprint": key, "rules": rules.data},
        lines[: -1 if args.serve else None],
    )
    return 0


def _consent(args: argparse.Namespace) -> int:
    from peerwatt.community._service.member.post import consent_now

    changes = consent_now(args.folder)
    lines = ["You have consented to this:", *changes] if changes else ["Nothing awaits your consent."]
    show(args, {"ok": True, "changes": changes}, lines)
    return 0


def _leave(args: argparse.Namespace) -> int:
    from peerwatt.community._service.member.post import leave

    if trouble := leave(args.folder, side_options(args)):
        return _failed(args, f"you have not left, since {trouble}")
    show(args, {"ok": True}, ["You have left. Stop your service, and ask the host for your last statement."])
    return 0


def _failed(args: argparse.Namespace, why: str) -> int:
    say(f"error: {why}")
    show(args, {"ok": False, "error": why})
    return 1


def _one_market(args: argparse.Namespace) -> int:
    from peerwatt.community._files.sides import OWNER_FILE, folder_of, load_market, member_of
    from peerwatt.community._meeting.before import last_known
    from peerwatt.community._meeting.join import Joining
    from peerwatt.deploy._signals import sigterm_as_interrupt
    from peerwatt.deploy._standalone import EventLog

    folder, log = folder_of(args.folder, OWNER_FILE), EventLog()
    before = None
    if args.after:
        market = load_market(folder)
        if not market.market.carry_over:
            message = "takes market.carry_over = true in market.toml"
            raise InputError(Problem("", "--after", message, "Leave the option out"))
        before, notes = last_known(args.after, member_of(folder, market).id)
        say(*(f"note: {note}" for note in notes))

    def on_event(event: dict[str, Any]) -> None:
        if event["event"] == "notes":
            say(*(f"note: {note}" for note in event["notes"]))
        elif not args.quiet:
            log(event)

    with sigterm_as_interrupt():
        result = Joining(folder, side_options(args), before, on_event).run(args.wait)
    return conclude(args, result, report=True)
