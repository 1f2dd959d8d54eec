#include <stdio.h>
#include <stdlib.h>

#include "gcd.h"

int main(int argc, char **argv) {
    unsigned long top = argc == 3 ? strtoul(argv[1], NULL, 10) : 0;
    unsigned long bottom = argc == 3 ? strtoul(argv[2], NULL, 10) : 0;
    if (bottom == 0) {
        fputs("usage: reduce NUMERATOR DENOMINATOR\n", stderr);
        return 2;
    }
    unsigned long common = gcd(top, bottom);
    printf("%lu/%lu\n", top / common, bottom / common);
    return 0;
}
