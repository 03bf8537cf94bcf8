// Messages and numbers, in no locale.
#pragma once

#include <iostream>
#include <sstream>
#include <string>

namespace kb {

template <class... Parts>
std::string textWithDigits(int precision, const Parts&... parts) {
    std::ostringstream stream;
    stream.imbue(std::locale::classic());
    stream.precision(precision);
    (stream << ... << parts);
    return stream.str();
}

template <class... Parts>
std::string text(const Parts&... parts) {
    return textWithDigits(10, parts...);
}

inline std::string digits(double value, int precision) {
    return textWithDigits(precision, value);
}

template <class... Parts>
void warn(const Parts&... parts) {
    std::cerr << text("warning: ", parts...) << std::endl;
}

}  // namespace kb
