"""The addresses of the growth application's files, and its lists of countries by ISO3 code."""

_GITHUB = "https://raw.githubusercontent.com/"

# Each file's SHA-256 and its folder on GitHub. The World Bank revises its series, so these are
# third parties' copies of the vintage that gives the paper's numbers, pinned by commit.
_COPIES = {
    "API_SP.DYN.LE00.IN_DS2_en_csv_v2_2445326.csv": (
        "7c6f169dd7a9b457f075cf477bc20e717f7f043403f43bc053eaebd46937fd61",
        "seemooone/jupyter-csv/18fae759b947568655760c3e2799cd171a24cc1f/",
    ),
    "API_SP.DYN.TFRT.IN_DS2_en_csv_v2_2449143.csv": (
        "386c9a4336a5a4d1f2049a5b90c9b13a62faa0fa10b7de7ff8e4407ac66bef05",
        "217x214x/InfoVis2021/545c3ec1306513f7f77c2e112fc9771f541824c4/"
        "FinalTask/%E5%A5%B3%E6%80%A7%E4%B8%80%E4%BA%BA%E5%BD%93%E3%81%9F%E3%82%8A%E5%87%B"
        "A%E7%94%9F%E6%95%B0/",
    ),
    "API_SP.POP.0014.TO.ZS_DS2_en_csv_v2_4153151.csv": (
        "050b0d297fbeb42bec76ee7def5027b0dc27f90de08d194223569c48813ef377",
        "minwoosun/covid-mortality/491ce71cffebfb9268fd8fb59cd3bd5ff1ff7106/"
        "analysis/data/raw/variables_csv/",
    ),
    "API_SP.POP.1564.TO.ZS_DS2_en_csv_v2_4150831.csv": (
        "2a5d4d484b0b1a2d7235d843008d3c1d78c773f37f502f97fd1d93bf14dad283",
        "minwoosun/covid-mortality/491ce71cffebfb9268fd8fb59cd3bd5ff1ff7106/"
        "analysis/data/raw/variables_csv/",
    ),
    "API_SP.POP.TOTL_DS2_en_csv_v2_4218816.csv": (
        "b5ce65fcfca43d485e72e461f8ba17f28ea2847b50edb59e8535c2270b8ff762",
        "minwoosun/covid-mortality/491ce71cffebfb9268fd8fb59cd3bd5ff1ff7106/"
        "analysis/data/raw/variables_csv/",
    ),
    "countries.csv": (
        "1bef6d229f833b6ec31bd92bf80977ddf36da1e18b76f0047a1ed3e06915a4a5",
        "google/dspl/db79dad685276dbf98ca44b875d1481bc240c5c1/samples/google/canonical/",
    ),
    "pwt10.0.rda": (
        "1e51143c37a726c745e4655a460481be93ed36a20243e5e671bd4160d93c35f6",
        "cran/pwt10/957b298fd706a567af96ccb1663ad68d5e5d07ba/data/",
    ),
}
# The SHA-256 and the full address of each file, by its name.
FILES = {name: (sha, _GITHUB + folder + name) for name, (sha, folder) in _COPIES.items()}
PENN_WORLD_TABLE, COORDINATES = "pwt10.0.rda", "countries.csv"

# The 129 countries of the paper's sample.
PAPER_COUNTRIES = """
ABW AGO ALB ARE ARG ATG AUS AUT BDI BEL BEN BFA BGD BGR BHR BLZ BRA BRB BRN BTN BWA CAF CAN
CHE CHL CHN CMR COL COM CPV CRI CYP DEU DJI DNK DOM DZA ECU ESP ETH FIN FJI FRA GAB GBR GHA
GIN GNB GNQ GRC GRD GTM GUY HND HTI HUN IDN IND IRL IRQ ISL ISR ITA JAM JOR JPN KEN KHM LBN
LBR LKA LSO LUX MAR MDG MDV MEX MLI MLT MMR MNG MOZ MRT MUS MWI MYS NAM NER NGA NIC NLD NOR
NPL NZL OMN PAK PAN PER PHL POL PRT PRY QAT ROU RWA SAU SDN SEN SGP SLE SLV STP SUR SWE SWZ
SYR TCD TGO THA TTO TUN TUR UGA URY USA VCT ZAF ZMB ZWE
"""

# The paper's 30 OECD countries. Its list lacks Korea and seven other members.
OECD_COUNTRIES = """
AUS AUT BEL CAN CHE CHL COL DEU DNK ESP FIN FRA GBR GRC HUN IRL ISL ISR ITA JPN LUX MEX NLD
NOR NZL POL PRT SWE TUR USA
"""

# The years of the Penn World Table 10.0.
PENN_YEARS = range(1950, 2020)

# Countries that are absent or blank even in the publishers' complete files. No other download
# would supply them, so they raise no warning.
NOT_IN_WORLD_BANK = "AIA MSR TWN"
BLANK_IN_WORLD_BANK = "BMU CYM DMA KNA TCA VGB"
NOT_IN_PENN = """
AFG AND ASM CHI CUB ERI FRO FSM GIB GRL GUM IMN KIR LBY LIE MAF MCO MHL MNP NCL NRU PLW PNG
PRI PRK PYF SLB SMR SOM SSD TLS TON TUV VIR VUT WSM XKX
"""
