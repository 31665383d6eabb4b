"""The editor's routes. Each needs the role `configure`."""

from collections.abc import Callable
from functools import partial
from pathlib import PureWindowsPath

import attrs
import trio
from starlette.datastructures import QueryParams
from starlette.responses import Response

from bridge.daemon.reload import Reloader
from bridge.daemon.runtime import Bridge
from bridge.files.journal import ChangedMeanwhile, Journal
from bridge.files.problems import BadFile
from bridge.settings.config import Config
from bridge.users.file import Role
from bridge.web.calls import Answer, Call, GuardedRoute, Refused
from bridge.web.editor import upload
from bridge.web.editor.folder import OutOfReach
from bridge.web.editor.opened import open_file
from bridge.web.editor.review import EditedFile, Review, folder_of

MAX_CHANGE, MAX_FILES = 8 << 20, 100


def _edited_files(call: Call) -> list[EditedFile]:
    shape = "files must be a list of objects, each with another name, a text and a version"
    try:
        files = [EditedFile(each["name"], each["text"], each["version"]) for each in call.json["files"]]
        for each in files:
            (each.name + each.text).encode()
    except (LookupError, TypeError, AttributeError, UnicodeEncodeError):
        raise Refused(400, "bad_request", shape) from None
    if len({each.name.casefold() for each in files}) < len(files):
        raise Refused(400, "bad_request", shape)
    if len(files) > MAX_FILES:
        raise Refused(413, "too_large", f"a change may have at most {MAX_FILES} files")
    return files


def _conflict(error: ChangedMeanwhile) -> Refused:
    return Refused(409, "changed_meanwhile", str(error), name=error.name)


def _verdict(review: Review) -> dict[str, object]:
    shown = review.errors or review.findings
    return {"ok": not review.errors, "findings": [attrs.asdict(each) for each in shown]}


class Editor:
    """All that reads or parses a file runs in a thread, so that a large one does not stall the traffic."""

    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge
        self._importing = trio.Lock()

    @property
    def _reloader(self) -> Reloader:
        reloader: Reloader = self._bridge.reloader
        return reloader

    @property
    def _journal(self) -> Journal:
        return Journal(self._bridge.config.path)

    async def files(self, call: Call) -> Answer:
        def work(config: Config) -> Answer:
            files = [{"name": name, "size": size} for name, size in folder_of(config).listing()]
            undo = None
            if last := self._journal.last():
                names = [each.name for each in last.entries]
                undo = {"id": last.id, "user": last.user, "time": last.time, "names": names}
            return {"config": config.path.name, "files": files, "undo": undo}

        async with self._reloader.paused():
            return await trio.to_thread.run_sync(work, self._bridge.config)

    async def file(self, call: Call) -> Answer:
        name = call.query.get("name", "")
        try:
            async with self._reloader.paused():
                opened = await trio.to_thread.run_sync(lambda: open_file(folder_of(self._bridge.config), name))
            if opened.data is None:
                raise OutOfReach("there is no such file")
        except OutOfReach as error:
            raise Refused(404, "no_such_file", f"{name[:100]}: {error}") from None
        return {"name": name, "text": opened.shown, "version": opened.version, "encoding": opened.decoded.encoding}

    async def check(self, call: Call) -> Answer:
        files = _edited_files(call)
        try:
            async with self._reloader.paused():
                review = await self._review(call, lambda review: review.edit(files))
                # A large configuration is freed in the thread too.
                await trio.to_thread.run_sync(setattr, review, "config", None)
        except ChangedMeanwhile as error:
            raise _conflict(error) from None
        return _verdict(review) | {"diffs": [{"name": name, "diff": each} for name, each in review.diffs.items()]}

    async def apply(self, call: Call) -> Answer:
        files = _edited_files(call)
        return await self._change(call, "applied a change", lambda review: review.edit(files))

    async def undo(self, call: Call) -> Answer:
        wanted = call.text("id")

        def take_back(review: Review) -> None:
            if not (last := self._journal.last()) or last.id != wanted:
                raise ChangedMeanwhile("the configuration")
            review.take_back(self._journal, last)

        return await self._change(call, "took back the last change", take_back)

    async def _review(self, call: Call, examine: Callable[[Review], None]) -> Review:
        def work(running: Config) -> Review:
            examine(review := Review(running, call))
            return review

        review = await trio.to_thread.run_sync(work, self._bridge.config)
        if staged := ", ".join(self._reloader.staged):
            review.report("warning", [f"the console has unsaved settings ({staged}); its apply will save them too"])
        return review

    async def _change(self, call: Call, what: str, examine: Callable[[Review], None]) -> Answer:
        # The reloader runs these two in a task of its own, and passes on only the text of an error.
        review: Review | None = None
        refusal: Refused | None = None

        async def prepare() -> tuple[Config, Callable[[], None]]:
            nonlocal review, refusal
            await trio.to_thread.run_sync(self._journal.recover)
            try:
                review = await self._review(call, examine)
            except ChangedMeanwhile as error:
                refusal = _conflict(error)
                raise
            if not call.is_still_allowed():
                refusal = Refused(401, "no_login", "the login has ended")
                raise BadFile(str(refusal))
            if not review.config:
                raise BadFile(*map(str, review.errors))
            return review.config, partial(commit, review)

        def commit(review: Review) -> None:
            nonlocal refusal
            try:
                if review.edits:
                    self._journal.save(review.edits, call.user, secret=review.has_secrets)
            except ChangedMeanwhile as error:
                refusal = _conflict(error)
                raise
            call.audit(f"{what}: {', '.join(each.name for each in review.edits) or 'the files as they are on disk'}")

        try:
            await self._reloader.rewrite(prepare)
        except BadFile as error:
            if refusal or not review:
                raise refusal or Refused(500, "internal", str(error)) from None
            if not review.errors:
                review.report("error", error.lines)
            call.audit(f"made a change that was not applied: {review.errors[0]}")
        assert review
        return _verdict(review)

    async def upload(self, call: Call) -> Answer:
        pairs = QueryParams(call.query).multi_items()
        name = PureWindowsPath(call.query.get("name", "")).name[-100:]
        if not name or not name.isprintable():
            raise Refused(400, "bad_request", "name must be the list's file name")
        async with self._importing:
            answer = await upload.imported(name, call.body, [pair for pair in pairs if pair[0] != "name"])
        return Response(answer, media_type="application/json")


def routes(bridge: Bridge) -> list[GuardedRoute]:
    editor = Editor(bridge)
    return [
        GuardedRoute("GET", "/api/files", Role.CONFIGURE, editor.files),
        GuardedRoute("GET", "/api/file", Role.CONFIGURE, editor.file),
        GuardedRoute("POST", "/api/files/check", Role.CONFIGURE, editor.check, MAX_CHANGE),
        GuardedRoute("POST", "/api/files/apply", Role.CONFIGURE, editor.apply, MAX_CHANGE),
        GuardedRoute("POST", "/api/files/undo", Role.CONFIGURE, editor.undo),
        GuardedRoute("POST", "/api/import", Role.CONFIGURE, editor.upload, upload.MAX_BYTES),
    ]
