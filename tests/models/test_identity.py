"""A model is what its functions compute now, whatever objects they are."""

import dataclasses
import functools

import numpy as np
import pytest

import jaxvr as vr
from jaxvr.distributions import Normal
from tests.helpers import assert_near, itself

BRIEF = {"method": vr.Crude(), "stop": vr.Steps(300), "replications": 512}
TARGET = 1.0


class Thermostat:
    target = 1.0

    def step(self, x, noise, args):
        return (x + self.target) / 2 + noise


@dataclasses.dataclass
class Settings:
    target: float = 1.0


def by_global():
    def change(value):
        global TARGET
        TARGET = value

    return vr.StepModel(lambda x, e, _: (x + TARGET) / 2 + e, 0.0, Normal()), change


def by_closure():
    target = 1.0

    def change(value):
        nonlocal target
        target = value

    return vr.StepModel(lambda x, e, _: (x + target) / 2 + e, 0.0, Normal()), change


def by_attribute():
    room = Thermostat()
    return vr.StepModel(room.step, 0.0, Normal()), functools.partial(setattr, room, "target")


def by_array_in_place():
    targets = np.ones(3)
    return vr.StepModel(lambda x, e, _: (x + targets[2]) / 2 + e, 0.0, Normal()), targets.fill


def by_object_in_args(kind):
    settings = kind()
    model = vr.StepModel(lambda x, e, s: (x + s.target) / 2 + e, 0.0, Normal(), settings)
    return model, functools.partial(setattr, settings, "target")


WAYS = [
    by_global,
    by_closure,
    by_attribute,
    by_array_in_place,
    functools.partial(by_object_in_args, Thermostat),
    functools.partial(by_object_in_args, Settings),
]


@pytest.mark.parametrize("way", WAYS)
def test_a_changed_model_gives_its_own_answer_and_resumes_no_other(way, tmp_path):
    model, change = way()
    change(3.0)
    assert_near(vr.estimate(model, itself, checkpoint=tmp_path / "c", **BRIEF), 3)
    change(7.0)
    assert_near(vr.estimate(model, itself, **BRIEF), 7)
    with pytest.raises(vr.ModelError, match="model"):
        vr.estimate(model, itself, checkpoint=tmp_path / "c", **BRIEF)


def test_a_changed_reward_gives_its_own_answer():
    model, price = by_closure()[0], np.ones(1)

    def takings(x, _):
        return price[0] * x

    for price[0] in (2.0, 5.0):
        assert_near(vr.estimate(model, takings, **BRIEF), price[0])


def test_a_new_lambda_with_the_same_body_or_new_numbers_compiles_nothing(compilations):
    def run(target):
        model = vr.StepModel(lambda x, e, a: 0.37 * x + a + e, 0.0, Normal(), target)
        return vr.estimate(model, lambda x, _: 0.63 * x, **BRIEF)

    run(1.0)
    assert compilations
    compilations.clear()
    assert_near(run(4.0), 4)
    assert not compilations
