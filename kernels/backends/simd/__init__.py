"""The CPU back end writes a program's jaxprs as LLVM vector code, a point to a lane."""
