def weigh_roughness(*a): pass
