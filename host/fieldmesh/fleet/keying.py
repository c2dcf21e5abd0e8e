"""Keeps a board from being cut off by a new key, as a clone of its project would make one."""

from collections.abc import Callable, Mapping, Sequence

from fieldmesh.fleet.install import stored_name
from fieldmesh.fleet.session import Session
from fieldmesh.project import Project
from fieldmesh.project.inputs import KEY_FILE, SIGNING_KEY_FILE
from fieldmesh.provision.key import existing_key, had_key
from fieldmesh.provision.signer import Signer, make_signer


def key_refusals(
    project: Project,
    ids: Sequence[str],
    design_id: str,
    sessions: Mapping[str, Session],
    tell: Callable[[str], None],
    new_key: bool = False,
) -> dict[str, str]:
    """By port, messages for the boards that must stay as they are. Call it before the key is made."""
    key, used, path = existing_key(project.folder), had_key(project.folder), project.folder / KEY_FILE
    rekeyed = [
        port
        for port, session in sessions.items()
        if (held := session.identity.release).get("key") not in (None, key and stored_name("key", key))
        and (held.get("design") == design_id or (used and held.get("node") in ids))
    ]
    whole = len(sessions) >= len(ids)
    others = "Boards with different keys ignore each other" + ("." if whole else ", so deploy all of them.")
    if key is None and rekeyed and not (whole or new_key):
        text = (
            f"{path} is missing, and a new key would cut this board off from its network, so it is "
            "unchanged. Git does not carry that file: copy it from the folder that first deployed. If it is "
            "lost, deploy every board, the first with --new-key."
        )
        return {port: f"{port}: {text}" for port in sessions}
    if key is None and sessions and (rekeyed or used):
        tell(f"{path} is missing, so a new key is made. {others}")
    elif rekeyed and not whole:
        tell(f"{', '.join(rekeyed)}: the board had another key than {path}. {others}")
    return {}


def new_signer(
    project: Project, sessions: Mapping[str, Session], key: bytes, whole: bool, tell: Callable[[str], None]
) -> Signer | None:
    """Makes the missing signing key, unless boards that are not here would go on trusting an earlier one."""
    path, ours = project.folder / SIGNING_KEY_FILE, stored_name("key", key)
    held = [session.identity.release for session in sessions.values()]
    used = had_key(project.folder, SIGNING_KEY_FILE) or any(
        r.get("key") == ours and "signer" in r for r in held
    )
    if used and not whole:
        tell(
            f"{path} is missing. A board that knew that key still does, and any other will take no update "
            "over the air. Git does not carry that file: copy it from the folder that first deployed, and "
            "deploy again. If it is lost, deploy every board, the first with --new-key."
        )
        return None
    if used:
        tell(
            f"{path} is missing, so a new key is made. Only boards that are deployed with it take its "
            "updates."
        )
    return make_signer(project.folder)
