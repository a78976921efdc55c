"""PEtab and SBML → a `Model` and a table. It needs the extra `petab`."""
