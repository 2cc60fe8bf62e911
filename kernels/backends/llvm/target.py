"""Optimises and compiles LLVM's code for one processor."""

from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str
    features: str

    def text(self, module: ir.Module) -> str:
        module.triple, module.data_layout = self.triple, str(self._machine().target_data)
        return str(module)

    def optimise(self, text: str) -> tuple[Any, Any, Any]:
        """Gives LLVM's module, its target machine, and the context that must outlive them."""
        target, context = self._machine(), llvm.create_context()
        parsed = llvm.parse_assembly(text, context)
        parsed.verify()
        # One copy of each loop, so that a point meets the same instructions wherever it runs.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        passes = llvm.create_pass_builder(target, tuning)
        passes.getModulePassManager().run(parsed, passes)
        return parsed, target, context

    def assembly(self, module: ir.Module) -> str:
        parsed, target, context = self.optimise(self.text(module))
        with context, parsed:
            return target.emit_assembly(parsed)

    def _machine(self) -> Any:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=2, jit=True
        )
