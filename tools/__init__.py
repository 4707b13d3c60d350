"""Scripts for working on jaxspec. They are not installed with it."""
