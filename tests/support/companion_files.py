"""The files that SerialEM and EPU write beside a movie."""


def _section(heading, name, **items):
    items = {
        "TiltAngle": -12.5,
        "StagePosition": "150 -250.5",
        "StageZ": 20,
        "Magnification": 105000,
        "ExposureDose": 24,
        "PixelSpacing": 0.8,
        "Binning": 1,
        "Defocus": 1.25,
        "TargetDefocus": -2.5,
        "SubFramePath": f"X:\\Zoë\\frames\\{name}",
        "DateTime": "24-Mar-2023  12:13:13",
    } | items
    lines = [f"{key} = {value}\n" for key, value in items.items() if value is not None]
    return f"\n[{heading}]\n" + "".join(lines)


def own_mdoc(name, **items):
    return "T = SerialEM: a test\nVoltage = 300\n" + _section("FrameSet = 0", name, **items)


def series_mdoc(names, **items):
    """Return a series whose tilt k is at 3 k degrees."""
    text = "PixelSpacing = 0.8\nVoltage = 300\n\n[T = Tilt axis angle = 85.3, spot = 8]\n"
    for number, name in enumerate(names):
        text += _section(f"ZValue = {number}", name, **({"TiltAngle": 3 * number} | items))
    return text


def epu_xml(binning=1, fineness=1, gains=(("EF-Falcon", "Images/EF-Falcon/epu.gain"),)):
    def pairs(items):
        return "".join(
            f"<a:Pair><a:Key>{key}</a:Key><a:Value>{value}</a:Value></a:Pair>"
            for key, value in items.items()
        )

    custom = {"Dose": "2.4E+21", "AppliedDefocus": "-2.5E-06"}
    custom |= {f"Detectors[{camera}].EerGainReference": path for camera, path in gains}
    return (
        '<MicroscopeImage xmlns="urn:image" xmlns:a="urn:arrays">'
        f"<CustomData>{pairs(custom)}</CustomData>"
        "<SpatialScale><pixelSize><x><numericValue>8E-11</numericValue></x></pixelSize>"
        "</SpatialScale><microscopeData><acquisition><camera><Name>EF-Falcon</Name>"
        f"<Binning><a:x>{binning}</a:x></Binning><CameraSpecificInput>"
        f"{pairs({'SuperResolutionFactor': fineness})}</CameraSpecificInput></camera></acquisition>"
        "<gun><AccelerationVoltage>300000</AccelerationVoltage></gun><optics><TemMagnification>"
        "<NominalMagnification>105000</NominalMagnification></TemMagnification></optics>"
        "<stage><Position><A>-0.2181661564992912</A><B>0</B><X>0.00015</X><Y>-0.0002505</Y>"
        "<Z>2E-05</Z></Position></stage></microscopeData></MicroscopeImage>"
    )
