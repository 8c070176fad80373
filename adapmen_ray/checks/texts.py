"""Find a Text key that has too many values for the student to take them as categories."""

from adapmen_ray import findings
from adapmen_ray.core.messages import Rows
from adapmen_ray.spaces.layout import name_of
from adapmen_ray.spaces.text import is_text
from adapmen_ray.students.architecture import Architecture

_MOST_TEXTS = 100


class TextWatch:
    """This counts the different texts in the labels, for each Text key that the student sees."""

    def __init__(self, architecture: Architecture) -> None:
        self._layout, leaves = architecture.label_layout, architecture.input_layout.leaves
        self._codes = {path: set[bytes]() for path, leaf in leaves.items() if is_text(leaf.space)}

    def add(self, labels: Rows) -> None:
        for path, codes in list(self._codes.items()) if labels else ():
            codes.update(code.tobytes() for code in self._layout.split(labels)[path])
            if len(codes) > _MOST_TEXTS:
                del self._codes[path]
                findings.warn(
                    "many-texts",
                    f"'{name_of('observation', path)}' has taken over {_MOST_TEXTS} different texts. The student takes "
                    "each as a category of its own, so its action for a new one is arbitrary. Leave that key out of "
                    "student.keys, or give the environment a key with an embedding of the text.",
                    lasting=True,
                )
