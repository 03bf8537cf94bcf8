import re

from openmm_kb.builders.files import read_files


def test_a_1_4_term_that_the_topology_does_not_list_is_named(data, tmp_path, recwarn):
    text = (data / "molecules/methanol.top").read_text()
    head, pairs, tail = re.split(r"(?s)(\[ pairs \].*?)(?=\n\[)", text)
    *kept, last = pairs.rstrip().splitlines()
    for extra in ("", "\n[ exclusions ]\n" + " ".join(last.split()[:2])):
        (tmp_path / "m.top").write_text(head + "\n".join(kept) + extra + tail)
        read_files(tmp_path / "m.top")
    read_files(data / "molecules/methanol.top")
    [message] = [str(warning.message) for warning in recwarn if "[ pairs ]" in str(warning.message)]
    assert "(1, the first between atoms {} and {})".format(*sorted(last.split()[:2])) in message
