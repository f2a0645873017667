"""Steps an unpacked FMU with FMPy, which calls the binary by the standard's own declarations."""

from contextlib import AbstractContextManager

import fmpy
import numpy as np


class Unit(AbstractContextManager):
    def __init__(self, directory, **parameters):
        model = fmpy.read_model_description(directory)
        self._references = {
            causality: [v.valueReference for v in model.modelVariables if v.causality == causality]
            for causality in ("input", "output")
        }
        self.time = 0.0
        self.fmu = fmpy.instantiate_fmu(str(directory), model, logger=fmpy.fmi1.printLogMessage)
        self.fmu.setupExperiment(startTime=self.time)
        named = {variable.name: variable.valueReference for variable in model.modelVariables}
        self.fmu.setReal([named[name] for name in parameters], list(parameters.values()))
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def step(self, inputs, length):
        self.fmu.setReal(self._references["input"], list(inputs))
        self.fmu.doStep(self.time, length)
        self.time += length
        return np.array(self.fmu.getReal(self._references["output"]))

    def __exit__(self, *_):
        self.fmu.terminate()
        self.fmu.freeInstance()
