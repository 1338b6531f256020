"""Runs the benchmarks, or the parts that are named, and exits with 1 if a target is missed."""

import sys

import bank
import books
import currencies
import farm
import fits
import harness
import paths
import smiles
import tables

PARTS = {
    part.__name__: part
    for part in (
        *(bank.bank, bank.bank_risk, bank.bank_factors, bank.bank_incremental),
        *(bank.bank_farm, bank.bank_large),
        *(paths.lmm, paths.hull_white, paths.cubes, paths.sobol),
        *(books.ore, books.harder, books.collateral, books.deltas, books.demo, books.start),
        *(books.lmm_deltas, books.overnight, books.growth, books.large),
        *(currencies.ore_currencies, currencies.currencies),
        *(fits.calibration, farm.scaling, farm.graph, farm.store, farm.memory),
        *(smiles.smile, smiles.smile_fit, smiles.custom),
        *(tables.reading, tables.refusals, tables.scenario_tables),
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
    sys.exit(f"Missed: {'; '.join(harness.MISSED)}" if harness.MISSED else 0)
