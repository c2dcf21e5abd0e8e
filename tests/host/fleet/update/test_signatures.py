"""What whoever has stolen a board, or has recorded the air, can and cannot make the other boards do."""

import hashlib
import shutil
import stat

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support.sleeping import write_line
from benchmarks.support.updating import Site
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.releases import Releases
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.update.caller import Caller
from fieldmesh.fleet.update.census import Census
from fieldmesh.fleet.update.packing import Packer, Signed
from fieldmesh.provision.deployed import keep_design
from fieldmesh.provision.signer import existing_signer, make_signer
from fieldmesh_node.frame import UPDATE
from fieldmesh_node.update.package import is_signed
from support.updates import EDIT, line, release_of


@pytest.fixture(scope="module")
def key():
    return rsa.generate_private_key(65537, 2048)


@given(st.binary(max_size=40), st.integers(0, 2047))
def test_a_board_accepts_what_openssl_signs_and_nothing_a_bit_away(key, content, bit):
    modulus = key.public_key().public_numbers().n.to_bytes(256, "big")
    signature, digest = (
        key.sign(content, padding.PKCS1v15(), hashes.SHA256()),
        hashlib.sha256(content).digest(),
    )
    assert is_signed(signature, digest, modulus)
    assert not is_signed((int.from_bytes(signature) ^ 1 << bit).to_bytes(256), digest, modulus)
    assert not is_signed(signature, (int.from_bytes(digest) ^ 1 << bit % 256).to_bytes(32), modulus)
    assert not is_signed(signature, digest, b"")


class Thief:
    """Has a board of the network, and so its cable and the network key, and makes packages of its own."""

    def __init__(self, site):
        self.site, (self._project, self._design) = site, site.designed(EDIT)
        keep_design(self._project, self._design)
        self._census = Census(self._design, Roster(site.folder, self._project.nodes))
        self._caller = Caller(site.network.line("0"), self._census, 3, lambda: None)
        while self._census.unheard():
            self._caller.step()
        self.number = max(report.floor for report in self._census.boards.values()) + 1000

    def package(self, signer):
        releases = Releases(self._project, self._design)
        changes = [(self._census.of(name), releases.without_keys(int(name), 6)) for name in "012"]
        return Packer(changes, self._listing).signed(self.number, signer)

    def _listing(self, code):
        return {}

    def installs(self, package):
        """Whether another board restarts. Its own board passes on any page, as it can be made to."""
        own, boots = self.site.network.board("0"), len(self.site.boots)
        self._caller.step(package)
        spread = own.summons.updater._package
        spread.number, spread.pages, spread.have = package.number, *[len(package.pages)] * 2
        spread.is_token, own.summons.updater._switch = lambda token: True, lambda order: None
        for number, page in enumerate(package.pages):
            own.flash.write(f"update/{number}", page)
        for switch_at in (None, self.site.now_s + 14):
            end = self.site.now_s + 12
            while self.site.now_s < end:
                self._caller.step(package, switch_at)
        return any(name != "0" for _, name, _ in self.site.boots[boots:])


def flipped(package, page, at):
    pages = [bytearray(each) for each in package.pages]
    pages[page][at] ^= 1
    return Signed(package.number, list(map(bytes, pages)), package.token)


@pytest.mark.parametrize("attempt", ["nothing", "own key", "changed content", "no order", "later number"])
def test_the_network_key_installs_nothing(tmp_path, attempt):
    thief = Thief(line(tmp_path / "site", 3, loss=0.0, period_s=20))
    package = thief.package(existing_signer(tmp_path / "site"))
    forged = {
        "nothing": lambda: package,  # the control: all is as the owner made it
        "own key": lambda: thief.package(make_signer(tmp_path)),
        "changed content": lambda: flipped(package, 0, 3000),
        "no order": lambda: Signed(package.number, package.pages, bytes(16)),
        "later number": lambda: Signed(package.number + 1, package.pages, package.token),
    }[attempt]()
    assert thief.installs(forged) == (attempt == "nothing")


def test_an_old_release_cannot_be_replayed(tmp_path):
    site = line(tmp_path, 3, loss=0.0, period_s=20)
    thief = Thief(site)
    recorded = thief.package(existing_signer(tmp_path))
    assert thief.installs(recorded)
    site.network.switch("0", True)
    site.run(60)
    assert site.update().problems == []
    assert release_of(site.network.board("1").flash)["design"] == site.network.design.id
    site.run(10)
    assert not Thief(site).installs(recorded)


def test_a_recording_of_an_update_keeps_no_node_awake(tmp_path):
    site = Site(write_line(tmp_path, 3, loss=0.0, period_s=30))
    network, recording = site.network, []
    network.on_frame = lambda time, sender, frame: frame[0] == UPDATE and recording.append(frame)
    site.run(100)
    assert site.update(EDIT).problems == []
    site.run(60)
    network.switch("1", True)
    for frame in recording[::-1] + recording:
        network.hear(network.stations[1], frame)
        site.run(0.005)
        assert not (network.board("1").summons and network.board("1").summons.active)
    assert network.board("1").summons


def test_the_private_key_is_its_owners_alone_and_on_no_board(tmp_path):
    site = line(tmp_path, 3, period_s=20)
    assert stat.S_IMODE((tmp_path / "update.key").stat().st_mode) == 0o600
    assert "update.key" in (tmp_path / ".gitignore").read_text().split()
    secret = existing_signer(tmp_path)._key.private_numbers()
    text = (tmp_path / "update.key").read_bytes().splitlines()[5]
    flash = b"".join(path.read_bytes() for path in (tmp_path / "flash").rglob("*") if path.is_file())
    assert secret.public_numbers.n.to_bytes(256) in flash
    assert not any(each in flash for each in (text, secret.p.to_bytes(128), secret.d.to_bytes(256)))

    shutil.move(tmp_path / "update.key", tmp_path / "kept")
    with pytest.raises(FieldmeshError, match=r"update\.key is missing.*copy it"):
        site.update(EDIT)
    make_signer(tmp_path)
    with pytest.raises(FieldmeshError, match=r"Nodes 0, 1, 2: not deployed with .*update\.key"):
        site.update(EDIT)
    (tmp_path / "update.key").write_bytes((tmp_path / "kept").read_bytes()[:-200])
    with pytest.raises(FieldmeshError, match="not a whole key"):
        site.update(EDIT)
    shutil.move(tmp_path / "kept", tmp_path / "update.key")
    (tmp_path / "network.key").write_text("fieldmesh-key-1 " + "0" * 64)
    with pytest.raises(FieldmeshError, match="does not travel by radio"):
        site.update(EDIT)
    assert len(site.boots) == 3
