import pytest

from trackbeam import TrackbeamError
from trackbeam.output.atomic import whole_file


@pytest.mark.parametrize("scratch", [None, "scratch"])
def test_a_file_takes_its_name_only_when_it_is_complete(tmp_path, scratch):
    path, scratch = tmp_path / "deep/er/file", scratch and tmp_path / scratch
    with whole_file(path, scratch) as file:
        file.write(b"first")
        file.close()  # As Arrow's writers do.
        assert not path.exists()

    def interrupted():
        with whole_file(path, scratch) as file:
            file.write(b"sec")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_bytes() == b"first"
    assert [each for each in tmp_path.rglob("*") if each.is_file()] == [path]


def test_a_failure_names_the_file_and_the_cause(tmp_path):
    (tmp_path / "folder").mkdir()
    refused = pytest.raises(TrackbeamError, match=r"Cannot write .*folder: Is a directory")
    with refused, whole_file(tmp_path / "folder"):
        pass
    assert [each.name for each in tmp_path.iterdir()] == ["folder"]
