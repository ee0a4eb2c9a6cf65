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
    "adipose": "Adipose Tissue (ICRP)",
    "air": "Air, Dry (near sea level)",
    "alumina": "Aluminum Oxide",
    "barite": "BaSO4@4.48",
    "blood": "Blood (ICRP)",
    "bone": "Bone, Cortical (ICRP)",
    "brain": "Brain (ICRP)",
    "calcite": "CaCO3@2.71",
    "cassiterite": "SnO2@6.99",
    "concrete": "Concrete, Portland",
    "ethanol": "Ethyl Alcohol",
    "fat": "Adipose Tissue (ICRP)",
    "galena": "PbS@7.58",
    "glass": "Glass, Plate",
    "gypsum": "Gypsum, Plaster of Paris",
    "hematite": "Fe2O3@5.26",
    "hydroxyapatite": "Ca10(PO4)6(OH)2@3.16",
    "lung": "Lung (ICRP)",
    "monazite": "CePO4@5.2",
    "muscle": "Muscle, Skeletal",
    "pyrite": "FeS2@5.01",
    "quartz": "SiO2@2.65",
    "salt": "NaCl@2.165",
    "scheelite": "CaWO4@6.1",
    "skin": "Skin (ICRP)",
    "soft tissue": "Tissue, Soft (ICRP)",
    "Ti6Al4V": "0.9*Ti+0.06*Al+0.04*V@4.43",
    "TiAl6V4": "Ti6Al4V",
    "sphalerite": "ZnS@4.09",
    "teflon": "Polytetrafluoroethylene (Teflon)",
    "water": "Water, Liquid",
    "zircon": "ZrSiO4@4.65",
}
_POLYMERS = {
    "PE": "Polyethylene",
    "LDPE": "Polyethylene@0.92",
    "HDPE": "Polyethylene@0.95",
    "UHMWPE": "Polyethylene@0.93",
    "PP": "Polypropylene",
    "PS": "Polystyrene",
    "PC polycarbonate": "Polycarbonate (Makrolon, Lexan)",
    "PET mylar": "Polyethylene Terephthalate (Mylar)",
    "PMMA acrylic lucite perspex plexiglas": "Polymethyl Methacralate (Lucite, Perspex)",
    "PTFE teflon": "Polytetrafluoroethylene (Teflon)",
    "PVC": "Polyvinyl Chloride",
    "PVDF": "Polyvinylidene Fluoride",
    "PVOH": "Polyvinyl Alcohol",
    "PVB": "Polyvinyl Butyral",
    "PVP": "Polyvinyl Pyrrolidone",
    "POM acetal delrin": "Polyoxymethylene",
    "PA6 PA66 nylon": "Nylon, type 6 and type 6/6",
    "PA12": "C12H23NO@1.01",
    "PI polyimide kapton": "Kapton Polyimide Film",
    "PEEK": "C19H12O3@1.3",
    "PLA": "C3H4O2@1.24",
    "PPS": "C6H4S@1.35",
    "PSU": "C27H22O4S@1.24",
    "PDMS": "C2H6OSi@0.97",
}
EVERYDAY |= {name: description for names, description in _POLYMERS.items() for name in names.split()}

# Names of whole families -> what could be meant.
_FAMILIES = {
    "PU PUR TPU polyurethane": "'PU:C25H42N2O6@1.1'; plutonium is Pu",
    "PA polyamide": "PA6 or PA12; protactinium is Pa",
    "PVA": "PVOH or 'Polyvinyl Acetate'",
    "ABS": "'ABS:C15H17N@1.05'",
}
FAMILIES = {name: example for names, example in _FAMILIES.items() for name in names.split()}

# Compounds that are written in capitals alone. Other such words are abbreviations, as CSF and PBS are.
_CAPITAL_FORMULAS = """
BN BP CH CHO CHON CHN CHNO CHNOS CN CO COS HCHO HCN HCOOH HCOOK HF HI HNCO HOH HOOH HOI ICN KCN KF KH KHS KI
KOCN KOH KSCN KSH NO OCS OH UB UC UN UO UP US VB VC VH VN VO VP VS WB WC WN WP YN YOF YOI YP YS
"""
CAPITAL_FORMULAS = frozenset(_CAPITAL_FORMULAS.split())
# Scintillators that are known by their initials.
HOSTS = ("GAGG", "GGG", "GOS", "LSO", "LuAG", "LYSO", "YAG", "YAP")
