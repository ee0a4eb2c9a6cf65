"""Words for materials that xraylib does not know by itself."""

# In order of atomic number, as far as xraylib has cross sections.
_ELEMENTS = """
hydrogen helium lithium beryllium boron carbon nitrogen oxygen fluorine neon sodium magnesium aluminium
silicon phosphorus sulfur chlorine argon potassium calcium scandium titanium vanadium chromium manganese iron
cobalt nickel copper zinc gallium germanium arsenic selenium bromine krypton rubidium strontium yttrium
zirconium niobium molybdenum technetium ruthenium rhodium palladium silver cadmium indium tin antimony
tellurium iodine xenon caesium barium lanthanum cerium praseodymium neodymium promethium samarium europium
gadolinium terbium dysprosium holmium erbium thulium ytterbium lutetium hafnium tantalum tungsten rhenium
osmium iridium platinum gold mercury thallium lead bismuth polonium astatine radon francium radium actinium
thorium protactinium uranium neptunium plutonium americium curium berkelium californium
"""
ELEMENT_NUMBERS = {name: number for number, name in enumerate(_ELEMENTS.split(), start=1)}
ELEMENT_NUMBERS |= {"aluminum": 13, "sulphur": 16, "cesium": 55}

# Everyday name -> a description that `material` reads.
EVERYDAY = {
    "acrylic": "Polymethyl Methacralate (Lucite, Perspex)",
    "adipose": "Adipose Tissue (ICRP)",
    "air": "Air, Dry (near sea level)",
    "alumina": "Aluminum Oxide",
    "blood": "Blood (ICRP)",
    "bone": "Bone, Cortical (ICRP)",
    "brain": "Brain (ICRP)",
    "calcite": "CaCO3@2.71",
    "concrete": "Concrete, Portland",
    "ethanol": "Ethyl Alcohol",
    "fat": "Adipose Tissue (ICRP)",
    "glass": "Glass, Plate",
    "hydroxyapatite": "Ca10(PO4)6(OH)2@3.16",
    "kapton": "Kapton Polyimide Film",
    "lung": "Lung (ICRP)",
    "muscle": "Muscle, Skeletal",
    "nylon": "Nylon, type 6 and type 6/6",
    "pmma": "Polymethyl Methacralate (Lucite, Perspex)",
    "ptfe": "Polytetrafluoroethylene (Teflon)",
    "pvc": "Polyvinyl Chloride",
    "pyrite": "FeS2@5.01",
    "quartz": "SiO2@2.65",
    "salt": "NaCl@2.165",
    "skin": "Skin (ICRP)",
    "soft tissue": "Tissue, Soft (ICRP)",
    "teflon": "Polytetrafluoroethylene (Teflon)",
    "water": "Water, Liquid",
}
