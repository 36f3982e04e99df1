"""The correction of Z and ZDR for attenuation by rain."""
