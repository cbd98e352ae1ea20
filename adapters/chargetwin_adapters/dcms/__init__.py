"""The DCMS interface of GoFast (EVTEC) chargers, with a wire format that a mapping file gives."""
