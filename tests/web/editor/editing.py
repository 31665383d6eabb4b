"""Uses the editor's routes as the page does."""

from urllib.parse import quote

from tests.rig import table
from tests.web.logins import add_user, logged_in, web

CONFIG = "bridge.toml"
POINTS = "name,address\nvolts,D1\n"
STORE = table("[device.store]", builtin="memory", points="points.csv")


class Editing:
    def __init__(self, rig, visitor):
        self.rig, self.visitor = rig, visitor

    async def open(self, name=CONFIG):
        status, answer = await self.visitor.get(f"/api/file?name={quote(name)}")
        assert status == 200, answer
        return {key: answer[key] for key in ("name", "text", "version")}

    async def edited(self, old, new, name=CONFIG):
        """With no `old`, the new text is added at the end."""
        file, old, new = await self.open(name), self.rig.fill(old), self.rig.fill(new)
        assert old in file["text"]
        return file | {"text": file["text"].replace(old, new, 1) if old else file["text"] + new}

    async def send(self, action, *files, status=200):
        got, answer = await self.visitor.post(f"/api/files/{action}", {"files": files})
        assert got == status, answer
        return answer

    async def apply(self, *files):
        answer = await self.send("apply", *files)
        assert answer["ok"], answer
        return answer

    async def refusal(self, *files):
        """The errors of a change that must be refused, and leave the disk and the bridge as they are."""
        before = self.on_disk(), self.rig.bridge.config
        answer = await self.send("apply", *files)
        assert not answer["ok"] and self.on_disk() == before[0] and self.rig.bridge.config is before[1], answer
        return "\n".join(f"{each['file']}:{each['line']}: {each['text']}" for each in answer["findings"])

    async def undo(self):
        last = (await self.visitor.get("/api/files"))[1]["undo"]
        return await self.visitor.post("/api/files/undo", {"id": last["id"]})

    def on_disk(self):
        return {each.name: each.read_bytes() for each in self.rig.folder.iterdir() if each.is_file()}


def new_file(name, text=POINTS):
    return {"name": name, "text": text, "version": None}


async def editing(rig, *parts, **web_keys):
    add_user(rig, "kim", "configure")
    if not (rig.folder / "points.csv").exists():
        rig.write(POINTS, name="points.csv")
    await rig.start(web(**web_keys), STORE, *parts)
    return Editing(rig, await logged_in(rig, "configure", "kim"))
