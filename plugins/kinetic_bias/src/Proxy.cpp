// The force as XML, which is also how Python makes one. Each array is one attribute of numbers parted by spaces.
#include <limits>
#include <sstream>

#include "Force.h"
#include "openmm/serialization/SerializationNode.h"

using namespace OpenMM;

namespace kb {
namespace {

constexpr int VERSION = 1;

// Calls `visit(name, member)` for all that is stored as an attribute.
template <class Description, class Visitor>
void forEachField(Description& bias, Visitor visit) {
    visit("interval", bias.interval);
    visit("stepsOn", bias.stepsOn);
    visit("stepsOff", bias.stepsOff);
    visit("lower", bias.lower);
    visit("upper", bias.upper);
    visit("cutoff", bias.cutoff);
    visit("followsBox", bias.followsBox);
    visit("maxShare", bias.maxShare);
    visit("starts", bias.starts);
    visit("selected", bias.selected);
    visit("atoms", bias.atoms);
    visit("parents", bias.parents);
    visit("types", bias.types);
    visit("charges", bias.charges);
    visit("numTypes", bias.numTypes);
    visit("coefficients", bias.coefficients);
    visit("specialSites", bias.specialSites);
    visit("specialValues", bias.specialValues);
}

template <class T>
void write(std::ostream& stream, const T& value) {
    stream << value;
}

template <class T>
void write(std::ostream& stream, const std::vector<T>& values) {
    for (size_t k = 0; k < values.size(); k++)
        stream << (k ? " " : "") << values[k];
}

template <class T>
bool read(std::istream& stream, T& value) {
    return stream >> value && (stream.eof() || (stream >> std::ws).eof());
}

template <class T>
bool read(std::istream& stream, std::vector<T>& values) {
    while (!stream.eof() && !(stream >> std::ws).eof())
        if (!(stream >> values.emplace_back()))
            return false;
    return true;
}

class Proxy : public SerializationProxy {
public:
    Proxy() : SerializationProxy(FORCE_NAME) {}

    void serialize(const void* object, SerializationNode& node) const override {
        const auto& force = *static_cast<const KineticBiasForce*>(object);
        node.setIntProperty("version", VERSION);
        node.setIntProperty("forceGroup", force.getForceGroup());
        node.setStringProperty("name", force.getName());
        forEachField(force.bias, [&node](const char* name, const auto& value) {
            std::ostringstream stream;
            stream.imbue(std::locale::classic());
            stream.precision(std::numeric_limits<double>::max_digits10);
            write(stream, value);
            node.setStringProperty(name, stream.str());
        });
        for (const auto& [name, value] : force.bias.parameters)
            node.createChildNode("Parameter").setStringProperty("name", name).setDoubleProperty("value", value);
    }

    void* deserialize(const SerializationNode& node) const override {
        if (node.getIntProperty("version") != VERSION)
            throw OpenMMException("the KineticBiasForce was saved by a later release; upgrade openmm-kb-gpu");
        Bias bias;
        forEachField(bias, [&node](const char* name, auto& value) {
            std::istringstream stream(node.getStringProperty(name));
            stream.imbue(std::locale::classic());
            if (!read(stream, value))
                throw OpenMMException(std::string("the KineticBiasForce has a damaged attribute, ") + name);
        });
        for (const SerializationNode& child : node.getChildren())
            bias.parameters[child.getStringProperty("name")] = child.getDoubleProperty("value");
        auto force = std::make_unique<KineticBiasForce>(std::move(bias));
        force->setForceGroup(node.getIntProperty("forceGroup", 0));
        force->setName(node.getStringProperty("name", FORCE_NAME));
        return force.release();
    }
};

}  // namespace

void registerProxy() {
    static const Proxy* proxy = new Proxy();
    SerializationProxy::registerProxy(typeid(KineticBiasForce), proxy);
}

}  // namespace kb
