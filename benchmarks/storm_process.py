"""Storm's side of a comparison: `storm_process.py MODE MODEL PROPS PROPERTY CONSTANTS` prints the value."""

import re
import sys
from pathlib import Path

import stormpy


def solve(mode: str, model: str, props: str, name: str, constants: str) -> float:
    program = stormpy.parse_prism_program(model, prism_compatibility=True)
    formula = re.findall(rf'^"{name}":(.*);', Path(props).read_text(), re.MULTILINE)[0]
    of_the_model = []
    for setting in filter(None, constants.split(",")):
        constant, value = setting.split("=")
        if program.has_constant(constant):
            of_the_model.append(setting)
        else:
            formula = re.sub(rf"\b{constant}\b", value, formula)
    if of_the_model:
        program = stormpy.instantiate_constants(program, ",".join(of_the_model))[0]
    asked = stormpy.parse_properties(formula, program)
    built = stormpy.build_model(program, asked)
    options = {"environment": stormpy.Environment()} if mode == "plain" else {}
    return float(stormpy.model_checking(built, asked[0], **options).get_value(built.initial_states[0]))


if __name__ == "__main__":
    print(repr(solve(*sys.argv[1:])))
