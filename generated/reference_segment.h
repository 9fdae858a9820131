/* Written by `rheoforge generate`. Do not edit.
 *
 * The mean over the reference segment of xi_m psi_row psi_column, for row >= column, where psi is
 * Dubiner's orthonormal basis. SymPy derives each exactly, and it is rounded once. */
static const struct {
    short row, column;
    double mean[1];
} segment_moments[] = {
    {0, 0, {0.5}}, /* 1/2 */
    {1, 0, {0.28867513459481287}}, /* sqrt(3)/6 */
    {1, 1, {0.5}}, /* 1/2 */
    {2, 1, {0.25819888974716115}}, /* sqrt(15)/15 */
    {2, 2, {0.5}}, /* 1/2 */
    {3, 2, {0.253546276418555}}, /* 3*sqrt(35)/70 */
    {3, 3, {0.5}}, /* 1/2 */
    {4, 3, {0.25197631533948484}}, /* 2*sqrt(7)/21 */
    {4, 4, {0.5}}, /* 1/2 */
    {5, 4, {0.251259453814803}}, /* 5*sqrt(11)/66 */
    {5, 5, {0.5}}, /* 1/2 */
    {6, 5, {0.2508726030021272}}, /* 3*sqrt(143)/143 */
    {6, 6, {0.5}}, /* 1/2 */
    {7, 6, {0.2506402059138015}}, /* 7*sqrt(195)/390 */
    {7, 7, {0.5}}, /* 1/2 */
    {8, 7, {0.2504897164340598}}, /* 4*sqrt(255)/255 */
    {8, 8, {0.5}}, /* 1/2 */
    {9, 8, {0.25038669783359574}}, /* 9*sqrt(323)/646 */
    {9, 9, {0.5}}, /* 1/2 */
    {10, 9, {0.2503130871608794}}, /* 5*sqrt(399)/399 */
    {10, 10, {0.5}}, /* 1/2 */
    {11, 10, {0.25025866535630953}}, /* 11*sqrt(483)/966 */
    {11, 11, {0.5}}, /* 1/2 */
};

/* How many entries concern the basis up to each degree. */
static const int segment_moment_count[] = {1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23};
